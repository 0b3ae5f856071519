# Writes the files beside it, which only R can. Run it in this folder, in a UTF-8 locale.
library(haven)

sales <- data.frame(
  store = c("007", "Zürich", "7", "NA", "007"),
  sales = c(1200.25, 17, 2345.5, 40, 3.75),
  price = c(-4.5, 3, 0.25, 1e-12, 12.5),
  day = as.Date(c("2024-01-03", "2024-02-25", "2023-12-01", "2024-03-14", "2024-05-06")),
  kind = factor(c("café", "thé", "thé", "café", "thé"))
)
kinds <- tibble::tibble(
  count = c(1L, NA, 2L),
  flag = c(TRUE, NA, FALSE),
  word = c(iconv("é", "UTF-8", "latin1"), NA, "NA"),
  rank = factor(c(NA, "low", "high"), c("low", "high"), ordered = TRUE),
  moment = as.POSIXct(c("2024-01-01 12:00", NA, "2024-01-02 00:00"), tz = "UTC"),
  wait = as.difftime(c(1, NA, 3), units = "hours"),
  answer = labelled_spss(c(2, 99, 950), c(no = 1, yes = 2), na_values = 99, na_range = c(900, 999)),
  long = bit64::as.integer64(c("9007199254740993", NA, "1")),
  scaled = scale(1:3),
  pairs = matrix(1:6, 3)
)
double <- function(x) 2 * x

saveRDS(sales, "sales.rds")
save(kinds, double, sales, file = "several.rda", compress = "xz")
saveRDS(1:3, "vector.rds", ascii = TRUE, compress = FALSE)
write.table(sales, "sales.txt")
write_dta(sales, "sales.dta")
write_sav(sales, "sales.sav")
write_sas(transform(sales, kind = as.character(kind)), "sales.sas7bdat")
system("gzip -nf sales.sas7bdat")
