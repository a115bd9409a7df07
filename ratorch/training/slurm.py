"""Decides who starts a training's processes inside a SLURM job: ``srun``, or Lightning itself."""

import os

from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from ratorch.errors import InputError, warn


def slurm_environment(devices: int, nodes: int) -> ClusterEnvironment | None:
    """Return the environment for ``devices`` processes on each of ``nodes``; None outside SLURM.

    By itself, Lightning assumes that ``srun`` started a task for each process. If it did not,
    Lightning waits for tasks that do not exist, or trains on fewer devices than were asked for.
    """
    if TorchElasticEnvironment.detect() or not SLURMEnvironment.detect():
        return None
    processes = devices * nodes
    tasks = _count_started_tasks(processes)
    if processes > 1 and tasks == processes:
        return _SrunEnvironment()
    if processes == 1 and tasks > 1:
        warn(
            f"each of SLURM's {tasks} tasks trains by itself: "
            "set trainer.devices and trainer.num_nodes to have them train together"
        )
    elif tasks > 1 or nodes > 1:
        raise InputError(
            f"trainer: devices and num_nodes ask for {processes} processes, but SLURM started "
            f"{tasks}: run it with srun --nodes={nodes} --ntasks-per-node={devices}"
        )
    environment = LightningEnvironment()
    # Lightning has already read a rank from SLURM, and only rank 0 would keep logs.
    environment.set_global_rank(environment.local_rank())
    return environment


def _count_started_tasks(processes: int) -> int:
    """Count the running copies of this program. ``SLURM_NTASKS`` may only be a reservation."""
    reserved = int(os.environ["SLURM_NTASKS"])
    if "SLURM_STEP_ID" in os.environ:
        return reserved
    # A batch script has the rank 0 too, and is told apart by what sbatch sets.
    ranked = "SLURM_PROCID" in os.environ and os.environ.get("ENVIRONMENT") != "BATCH"
    return reserved if ranked and reserved == processes else 1


class _SrunEnvironment(SLURMEnvironment):
    """SLURM's tasks, whether they were asked for by ``--ntasks`` or ``--ntasks-per-node``."""

    @staticmethod
    def _validate_srun_variables() -> None:
        """Lightning refuses ``--ntasks`` here. :meth:`validate_settings` checks its outcome."""

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        found = int(os.environ.get("SLURM_NNODES", num_nodes))
        if found != num_nodes or self.local_rank() >= num_devices:
            raise InputError(
                "trainer: SLURM spread the tasks otherwise than devices and num_nodes say: "
                f"run it with srun --nodes={num_nodes} --ntasks-per-node={num_devices}"
            )
