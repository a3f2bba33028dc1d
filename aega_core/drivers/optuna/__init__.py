"""The Optuna sampler: `search_space` infers the variables, and `study_mirror` keeps the search in step."""

try:
    import optuna  # noqa: F401
except ImportError as error:
    raise ImportError("aega_core.optuna needs the optuna extra: pip install optuna") from error
