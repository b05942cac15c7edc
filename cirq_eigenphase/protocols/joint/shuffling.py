"""From the chosen sequences to experiments, in blocks and in random order."""

from collections.abc import Iterator, Sequence

import numpy as np

from cirq_eigenphase.data.gap_experiment import Setting
from cirq_eigenphase.data.joint_experiment import JointExperiment
from cirq_eigenphase.planning.joint.choosing import Choice
from cirq_eigenphase.planning.joint.stages import JointStage


def blocks_of(
    stage: JointStage,
    choices: Sequence[Choice],
    serials: Iterator[int],
    rng: np.random.Generator,
) -> list[list[JointExperiment]]:
    """Deals the sequences out to the blocks, so that the drift is unrelated to the settings."""
    watching = [choice for choice in choices if choice.purpose == "wander"]
    others = [choice for choice in choices if choice.purpose != "wander"]
    dealt = watching + [others[index] for index in rng.permutation(len(others))]
    blocks = []
    for offset in range(stage.blocks):
        block, experiments = dealt[offset :: stage.blocks], []
        for index in rng.permutation(len(block)):
            shape, states, flipped, probes, purpose = block[index]
            setting = Setting(states.tolist(), probes, purpose=purpose, serial=next(serials))
            echo = tuple(np.flatnonzero(flipped).tolist()) if shape.halves > 1 else None
            # A random sign tells a readout's offset from a phase.
            quarters = (2 * rng.integers(2, size=2) + (0, 1)).tolist()
            experiments += [
                JointExperiment(
                    setting,
                    shape.steps,
                    shape.repeats,
                    quarter,
                    stage.shots,
                    echo,
                    shape.controlled,
                )
                for quarter in quarters
            ]
        blocks.append(experiments)
    return blocks
