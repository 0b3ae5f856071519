"""`python -m crucjax` is the `crucjax` command."""

import sys

from crucjax.cli import main

sys.exit(main())
