"""Results on their way out: saved models, reports, frames, files and figures."""
