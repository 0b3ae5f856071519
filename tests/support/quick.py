"""XLA flags that compile four times faster. Other versions of JAX may not know them."""

import jax

QUICK_FLAGS = (
    "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
    if jax.__version__.startswith("0.10.")
    else ""
)
