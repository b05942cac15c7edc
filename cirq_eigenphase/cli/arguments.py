"""The commands and their flags. Nothing here imports Cirq, so `--help` answers at once."""

import argparse

from cirq_eigenphase.version import __version__

TASK_COMMANDS = {
    "learn": "learn the Pauli coefficients of a sparse, local H",
    "certify": "tell whether H is close to a reference, or far from it",
    "estimate-gap": "estimate the energy difference of two states",
    "estimate-coefficient": "estimate one Pauli coefficient of any H",
    "learn-local-part": "learn the nearest k-local part of any H",
    "learn-lattice": "learn a whole chip's fields and couplings",
    "certify-lattice": "certify a whole chip, and name the qubits that are off",
    "learn-layer": "learn the coherent error of a layer of two-qubit gates",
}
OVERRIDES = {
    "epsilon": (str, 'the precision, such as "5 kHz"'),
    "norm-bound": (str, 'a bound on the norm of H, such as "1.5 rad/us"'),
    "local-norm-bound": (str, "for a lattice, a bound on the terms on any one qubit"),
    "locality": (int, "the most qubits in a term"),
    "sparsity": (int, "the most terms"),
    "terms": (str, 'the candidates, such as "Z, ZZ" or "XX + YY"'),
    "field-epsilon": (str, "a tolerance of their own for the Z fields"),
    "layer": (str, "for learn-layer: A, B, C or D of the grid, or all"),
    "method": (str, "joint, gaps, echo or counts"),
    "control": (str, "single-qubit or general"),
    "delta": (float, "the probability of missing the precision"),
    "seed": (int, "fixes the random states"),
    "budget": (str, 'the most device time to spend, such as "30 s"'),
    "preset": (str, "balanced, time, circuits, adaptive or paper"),
    "max-duration": (str, 'the longest circuit, such as "40 us", or "none"'),
}
_EPILOG = """\
exit status:
  0  done, or close      2  error, with nothing lost     4  more circuits to run
  1  far                 3  done, but not reliable or less precise than asked

example:
  cirq-eigenphase learn examples/willow_patch.toml --epsilon "20 kHz" --directory runs/first
"""


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="cirq-eigenphase",
        description="Heisenberg-limited Hamiltonian learning and certification on Cirq devices.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, file: str | None = None) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.")
        sub.add_argument("--json", action="store_true", help="print JSON, in rad/ns, rad and ns")
        if file:
            sub.add_argument("file", help=file)
            group = sub.add_argument_group("settings that override the experiment file")
            for flag, (kind, meaning) in OVERRIDES.items():
                group.add_argument(f"--{flag}", type=kind, help=meaning)
        return sub

    def prints_result(sub: argparse.ArgumentParser) -> None:
        sub.add_argument("--units", help='the unit to print in, such as "kHz" or "mrad"')
        sub.add_argument("--csv", metavar="FILE", help="also write the estimates as CSV")
        sub.add_argument(
            "--zz-csv", metavar="FILE", help="also write the ZZ map, as conditional shifts"
        )

    def fits(sub: argparse.ArgumentParser) -> None:
        sub.add_argument("--device", help="for Cirq JSON, the processor, if H acts in its pulses")
        sub.add_argument("--report", metavar="FILE", help="also write an HTML page with the plots")
        sub.add_argument("--save", metavar="FILE", help="also write the result as Cirq JSON")
        prints_result(sub)

    def exports(sub: argparse.ArgumentParser, required: bool) -> None:
        sub.add_argument(
            "--out", required=required, metavar="DIR", help="where the circuits to run go"
        )
        sub.add_argument(
            "--format",
            choices=("json", "proto", "qasm3"),
            default="json",
            help="Cirq JSON (the default), Google's program protos, or OpenQASM 3",
        )
        sub.add_argument("--flat", action="store_true", help="unroll the repeats")
        sub.add_argument(
            "--sweeps", action="store_true", help="join circuits that differ only in angles"
        )

    experiment = "an experiment file (TOML)"
    runs = {**TASK_COMMANDS, "run": "run the task that a file names, or resume a run directory"}
    for name, text in runs.items():
        sub = command(
            name, text, f"{experiment}, or a run directory" if name == "run" else experiment
        )
        sub.add_argument("--directory", metavar="DIR", help="keep the run here; resume it if it is")
        sub.add_argument(
            "--sampler",
            metavar="MODULE:FACTORY",
            help="your own cirq.Sampler, from factory(target) or factory()",
        )
        sub.add_argument(
            "--resend", action="store_true", help="send a job again if it can no longer be found"
        )
        prints_result(sub)

    sub = command("fit", "fit H to counts that you already have")
    sub.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="a table of counts; or Cirq JSON with circuits and their results",
    )
    sub.add_argument("--norm-bound", required=True, help=OVERRIDES["norm-bound"][1])
    sub.add_argument("--terms", help=OVERRIDES["terms"][1])
    sub.add_argument(
        "--locality", type=int, help="without --terms, the most qubits in a term (default: 2)"
    )
    sub.add_argument("--time-unit", metavar="UNIT", help="such as us, for a table that states none")
    for flag, example in (("prepare", "+0"), ("measure", "XI"), ("echo", "XX")):
        sub.add_argument(f"--{flag}", help=f"such as {example}, for a table without that column")
    sub.add_argument("--detuning", help='a virtual one, such as "2 MHz", for a table without it')
    sub.add_argument(
        "--where", action="append", default=[], metavar="COLUMN=VALUE", help="fit only those rows"
    )
    sub.add_argument(
        "--ignore", action="append", default=[], metavar="COLUMN", help="one that changes nothing"
    )
    sub.add_argument(
        "--qubit-zero",
        choices=("leftmost", "rightmost"),
        help="in a table's bit strings (default: leftmost, but rightmost in Qiskit's dictionaries)",
    )
    fits(sub)

    sub = command("fit-layer", "fit a layer's error to circuits that you have already run")
    sub.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="a pyGSTi data set; or Cirq JSON with circuits and their results",
    )
    sub.add_argument("--terms", help='the candidates, such as "Z, ZZ" or "all"')
    fits(sub)

    command("plan", "show the cost and device time, without running", experiment)
    sub = command(
        "compile",
        "write the next round's circuits, with a manifest",
        f"{experiment}, or a run directory",
    )
    sub.add_argument("--directory", metavar="DIR", help="keep the run here (default: OUT/run)")
    exports(sub, required=True)

    sub = command(
        "inspect",
        "show a circuit's moments, gate counts and qubits",
        f"{experiment}, or a circuit or schedule in Cirq JSON",
    )
    sub.add_argument(
        "--circuit", type=int, metavar="N", help="of the first round, from 0 (default: the longest)"
    )
    sub.add_argument("--device", help="for a JSON file, the processor that gives the durations")
    sub.add_argument(
        "--qubits", nargs="+", metavar="ROW,COL", help="for a schedule, its sites on that processor"
    )
    sub.add_argument(
        "--plot", metavar="FILE", help="save the timeline and the grid, as PNG, SVG or PDF"
    )

    sub = command("analyze", "analyse a run directory, after taking in any results")
    sub.add_argument("directory", help="a run directory")
    sub.add_argument(
        "results", nargs="*", help="JSON files with Cirq results or counts, or folders of them"
    )
    exports(sub, required=False)
    prints_result(sub)

    sub = command("report", "write one self-contained HTML page for a finished run")
    sub.add_argument("directory", help="a run directory, or a folder with one for each layer")
    sub.add_argument(
        "-o", "--out", default="report.html", metavar="FILE", help="default: report.html"
    )
    prints_result(sub)

    def uses_results(sub: argparse.ArgumentParser) -> None:
        sub.add_argument("circuit", help="a circuit in Cirq JSON")
        sub.add_argument("runs", nargs="+", metavar="DIR", help="finished runs, or folders of them")
        sub.add_argument(
            "--allow-unmeasured", action="store_true", help="take what no run has as exact"
        )

    sub = command("predict", "predict a circuit's outcomes under the measured errors")
    uses_results(sub)
    sub.add_argument(
        "-o", "--out", metavar="FILE", help="write the circuit with its noise, and simulate nothing"
    )

    sub = command("compensate", "refit a circuit's single-qubit gates around the measured errors")
    uses_results(sub)
    sub.add_argument("-o", "--out", metavar="FILE", help="write the new circuit, as Cirq JSON")
    sub.add_argument(
        "--ignore", action="append", default=[], metavar="TAG", help="leave its operations alone"
    )

    sub = command("devices", "list the processors, or draw one")
    sub.add_argument("name", nargs="?", help="such as willow_pink")
    return top
