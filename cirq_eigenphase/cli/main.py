"""The entry point: errors become exit statuses. Cirq is imported only once it is needed."""

import json
import os
import sys
import traceback
import warnings
from collections.abc import Sequence

from cirq_eigenphase.cli.arguments import parser
from cirq_eigenphase.cli.statuses import BUG, ERROR, INTERRUPTED
from cirq_eigenphase.errors import EigenphaseError


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # not every terminal has γ and ℓ
    try:
        from cirq_eigenphase.cli import commands

        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"warning: {message}", file=sys.stderr
            )
            status = commands.dispatch(arguments)
        sys.stdout.flush()
        return status
    except BrokenPipeError:  # the reader, `head` say, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return ERROR
    except (EigenphaseError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        if arguments.json:
            print(json.dumps({"error": str(error)}))
        return ERROR
    except KeyboardInterrupt:
        print("interrupted: a run with a directory resumes from its last batch.", file=sys.stderr)
        return INTERRUPTED
    except Exception:  # Python's own status, 1, would read as a verdict
        traceback.print_exc()
        return BUG
