"""From the chosen sequences to experiments, in blocks and in random order."""

from collections.abc import Iterator, Sequence

import numpy as np

from cirq_eigenphase.data.gap_experiment import Setting
from cirq_eigenphase.data.joint_experiment import JointExperiment
from cirq_eigenphase.planning.joint.choosing import Choice
from cirq_eigenphase.planning.joint.stages import JointStage


def experiments_of(
    stage: JointStage,
    choices: Sequence[Choice],
    serials: Iterator[int],
    first_block: int,
    rng: np.random.Generator,
) -> list[JointExperiment]:
    """Deals the sequences out to the blocks, so that the wander is unrelated to the settings."""
    watching = [choice for choice in choices if choice.purpose == "wander"]
    others = [choice for choice in choices if choice.purpose != "wander"]
    dealt = watching + [others[index] for index in rng.permutation(len(others))]
    experiments = []
    for offset in range(stage.blocks):
        own = dealt[offset :: stage.blocks]
        for shape, states, flipped, probes, purpose in (
            own[index] for index in rng.permutation(len(own))
        ):
            setting = Setting(states.tolist(), probes, purpose=purpose, serial=next(serials))
            echo = tuple(np.flatnonzero(flipped).tolist()) if shape.halves > 1 else None
            # A random sign tells a readout's offset from a phase.
            for quarter in (2 * rng.integers(2, size=2) + (0, 1)).tolist():
                experiments.append(
                    JointExperiment(
                        setting,
                        shape.steps,
                        shape.repeats,
                        quarter,
                        stage.shots,
                        echo,
                        shape.controlled,
                        first_block + offset,
                    )
                )
    return experiments
