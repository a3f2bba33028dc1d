"""The errors that callers may want to tell apart from other bad input."""


class StudyNotFound(ValueError):
    """No study has this name."""


class StudyExists(ValueError):
    """A study of this name has other settings."""


class EvaluationFailed(Exception):
    """Raise this in a worker's function to record a failure with exactly this reason."""


class NoAnswer(EvaluationFailed):
    """The simulator ran, and says that this point has no answer. That is no sign of a broken set-up."""

    no_answer = True  # how `find_optima` knows it, without importing this package


class SetupFailed(EvaluationFailed, OSError):
    """A fault of the machine, such as a full disk. Nothing is recorded, and the work stops."""

    is_setup = True
