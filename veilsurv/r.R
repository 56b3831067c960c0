# veilsurv from R. Load it with source(reticulate::import("veilsurv.r")$SCRIPT); see docs/r.md.

# Run a study on a data frame, or on a named list with one for each site. `study` is the path of a
# study file, and `...` takes study keys, which override it.
veilsurv_fit <- function(data, ..., study = NULL) {
  .veilsurv_result(.veilsurv()$fit(.veilsurv_data(data), .veilsurv_path(study), .veilsurv_keys(...)))
}

# Describe the participants with their arms pooled, and fit a prognostic score.
veilsurv_survey <- function(data, ..., study = NULL) {
  found <- .veilsurv()$survey(.veilsurv_data(data), .veilsurv_path(study), .veilsurv_keys(...))
  .veilsurv_result(found)
}

# Simulate trials of a design. `design` is the path of a design file, and `...` takes its keys.
veilsurv_plan <- function(..., design = NULL, solve_size = FALSE, jobs = NULL) {
  .veilsurv_result(.veilsurv()$plan(.veilsurv_path(design), .veilsurv_keys(...), solve_size, jobs))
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

.veilsurv <- function() reticulate::import("veilsurv.r", convert = FALSE)

.veilsurv_path <- function(path) if (!is.null(path)) path.expand(path)

.veilsurv_keys <- function(...) {
  key <- function(x) {
    if (is.factor(x) || inherits(x, "Date")) x <- stats::setNames(as.character(x), names(x))
    if (!is.null(x) && !length(x)) return(list())
    if (is.list(x) || !is.null(names(x))) lapply(as.list(x), key) else x
  }
  keys <- list(...)
  if (length(keys) && (is.null(names(keys)) || !all(nzchar(names(keys))))) {
    stop("Name every key, and give a file as study = \"study.toml\" or design = \"design.toml\".")
  }
  key(keys)
}

.veilsurv_data <- function(data) {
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
  if (is.data.frame(data)) return(table(data))
  by_site <- is.list(data) && length(data) && all(vapply(data, is.data.frame, NA)) &&
    !is.null(names(data)) && !anyDuplicated(names(data))
  if (!by_site) stop("`data` must be a data frame, or a list of them with each site's name once.")
  lapply(data, table)
}

.veilsurv_result <- function(python) {
  frame <- function(columns) {
    data.frame(check.names = FALSE, stringsAsFactors = FALSE, lapply(columns, function(column) {
      values <- unlist(column$values)
      if (column$number) replace(as.double(values), is.nan(as.double(values)), NA)
      else as.character(values)
    }))
  }
  parts <- reticulate::py_to_r(.veilsurv()$parts(python))
  result <- c(lapply(parts$tables, frame), list(summary = parts$summary, python = python))
  if (!is.null(parts$findings)) {  # a plan has none of these
    further <- as.character(unlist(parts$analyses))
    result$findings <- as.character(unlist(parts$findings))
    result$score <- unlist(parts$score)
    result$analyses <- stats::setNames(lapply(further, function(name) {
      .veilsurv_result(python$analyses$get(name))
    }), further)
  }
  structure(result, class = "veilsurv_result")
}
