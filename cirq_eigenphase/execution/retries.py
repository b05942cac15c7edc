"""Which of an engine's errors can pass, and how long to wait for that."""

import re

from cirq_google.engine import EngineException
from cirq_google.engine.stream_manager import StreamError
from google.api_core import exceptions

BACK_OFF_SECONDS = (0.25, 1.0, 4.0, 15.0, 60.0)
"""Before each further attempt at one job. The first are short, since most refusals are brief."""

# Time-outs, conflicts, too many requests, and faults of the server.
_PASSING_STATUSES = frozenset({408, 409, 429, 500, 502, 503, 504})
_GONE_STATUSES = frozenset({404, 410})  # a private job's results can be read only once
_FAILED_JOB = re.compile(r"\bjob\b.*\b(failed|state)\b", re.IGNORECASE | re.DOTALL)
_LASTING_FAILURE = re.compile(
    "INVALID_|PERMISSION_DENIED|NOT_FOUND|FAILED_PRECONDITION|UNAUTHENTICATED|CANCELLED"
)


def can_pass(error: BaseException) -> bool:
    """An error that is not known to be the engine's is taken to be there to stay."""
    if isinstance(error, EngineException | exceptions.GoogleAPICallError):
        if error.code is not None:
            return int(error.code) in _PASSING_STATUSES
        return can_pass(error.__cause__) if error.__cause__ else not _is_lasting(error)
    if isinstance(error, StreamError) or (
        type(error) is RuntimeError and _FAILED_JOB.search(str(error))
    ):
        return not _is_lasting(error)
    return isinstance(error, TimeoutError | ConnectionError)


def _is_lasting(error: BaseException) -> bool:
    return bool(_LASTING_FAILURE.search(str(error).upper().replace(" ", "_")))


def is_of_the_connection(error: BaseException) -> bool:
    """Whether asking again, later or with other credentials, could give another answer."""
    status = getattr(error, "status_code", None)  # IBM's client has it, and -1 for no answer
    if isinstance(status, int):
        return status not in _GONE_STATUSES
    return can_pass(error) or isinstance(
        error, OSError | EngineException | exceptions.GoogleAPIError
    )
