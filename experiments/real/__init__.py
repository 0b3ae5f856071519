"""Real tables, their splits, and the R packages that crucjax is compared with on them."""
