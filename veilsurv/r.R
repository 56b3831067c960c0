# veilsurv from R. Load it with source(reticulate::import("veilsurv.r")$SCRIPT); see docs/r.md.

# Run a study on a data frame, or on a named list with one for each site. `study` is the path of a
# study file, and `...` takes study keys, which override it.
veilsurv_fit <- function(data, ..., study = NULL) {
  column <- function(name, x) {
    number <- inherits(x, "difftime") || (is.numeric(x) && !inherits(x, "integer64"))
    values <- if (!is.null(dim(x)) && NCOL(x) > 1 || is.list(x) && !inherits(x, "POSIXlt")) {
      rep(list(list()), NROW(x))  # refused, but only if the study names this column
    } else if (number) {
      as.double(unclass(x))
    } else if (inherits(x, "POSIXt")) {
      format(x, "%Y-%m-%d %H:%M:%S")
    } else if (inherits(x, "Date")) {
      format(x, "%Y-%m-%d")
    } else {
      enc2utf8(as.character(x))
    }
    kind <- if (is.factor(x)) "factor" else if (is.double(values)) "number" else "text"
    values <- unname(values)
    list(name = name, kind = kind, values = as.list(values), missing = as.list(is.na(values)))
  }
  table <- function(frame) unname(Map(column, enc2utf8(names(frame)), frame))
  key <- function(x) {
    if (is.factor(x) || inherits(x, "Date")) x <- stats::setNames(as.character(x), names(x))
    if (is.list(x) || !is.null(names(x))) lapply(as.list(x), key) else x
  }
  frame <- function(columns) {
    data.frame(check.names = FALSE, stringsAsFactors = FALSE, lapply(columns, function(column) {
      values <- unlist(column$values)
      if (column$number) replace(as.double(values), is.nan(as.double(values)), NA)
      else as.character(values)
    }))
  }

  keys <- list(...)
  if (length(keys) && (is.null(names(keys)) || !all(nzchar(names(keys))))) {
    stop("Name every study key, and give a study file as study = \"study.toml\".")
  }
  by_site <- is.list(data) && length(data) && all(vapply(data, is.data.frame, NA)) &&
    !is.null(names(data)) && !anyDuplicated(names(data))
  if (!is.data.frame(data) && !by_site) {
    stop("`data` must be a data frame, or a list of them with each site's name once.")
  }
  python <- reticulate::import("veilsurv.r", convert = FALSE)
  result <- python$fit(if (is.data.frame(data)) table(data) else lapply(data, table),
                       if (!is.null(study)) path.expand(study), key(keys))
  parts <- reticulate::py_to_r(python$parts(result))
  structure(class = "veilsurv_result", c(
    lapply(parts$tables, frame),
    list(findings = as.character(unlist(parts$findings)), summary = parts$summary, python = result)
  ))
}

# Write the tables, the figures and report.html.
veilsurv_save <- function(result, dir) {
  result$python$save(path.expand(dir))
  invisible(dir)
}

print.veilsurv_result <- function(x, ...) {
  cat(x$summary, "\n", sep = "")
  invisible(x)
}
