"""A Dask cluster for one run: a scheduler in this process, and workers that dask-jobqueue submits as batch jobs."""

import re
import shlex
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from akmboot.config.compute import JobQueue
from akmboot.errors import ConfigError, missing_extra
from akmboot.execution.runtime import Display

_SYSTEMS = {"slurm": "SLURMCluster", "pbs": "PBSCluster"}
# Dask serves its health checks over HTTP even without a dashboard.
_NO_WEB = "127.0.0.1:0"


def _options(queue: JobQueue) -> dict[str, Any]:
    import dask
    from distributed import Security

    def setting(name: str) -> Any:
        return dask.config.get(f"jobqueue.{queue.system}.{name}", None)

    given = {name: list(value) if isinstance(value, tuple) else value for name, value in asdict(queue).items() if value}
    logs = Path(queue.log_directory or setting("log-directory") or Path.cwd()).expanduser().absolute()
    if re.search(r"[\s'\"$&;()]", str(logs)):
        raise ConfigError(
            f"The workers' logs would go to {logs}, and a job script cannot hold that name.",
            "Set compute.scheduler.log_directory to a folder with no spaces or shell characters in its path.",
        )
    logs.mkdir(parents=True, exist_ok=True)
    own_keys = Security()
    return {name: value for name, value in given.items() if name not in ("system", "jobs")} | {
        "processes": 1,  # So that a job's threads share one copy of the problem.
        "job_name": "akmboot-worker",
        "python": shlex.quote(queue.python or setting("python") or sys.executable),
        "log_directory": str(logs),
        # Without TLS, anyone on the cluster could read the workers' data and run code as this user.
        "security": own_keys if own_keys.tls_ca_file else Security.temporary(),
        "shared_temp_directory": setting("shared-temp-directory") or str(logs),
        "scheduler_options": (setting("scheduler-options") or {}) | {"dashboard": False, "dashboard_address": _NO_WEB},
        "worker_extra_args": [*(setting("worker-extra-args") or ()), "--no-dashboard", "--dashboard-address", _NO_WEB],
    }


def _refused(queue: JobQueue, error: Exception) -> ConfigError:
    reason = " ".join(str(error).rpartition("stderr:")[2].split()).rstrip(".")
    return ConfigError(
        f"The {queue.system.upper()} workers could not be started: {reason}.", "Check compute.scheduler."
    )


@contextmanager
def submitted(queue: JobQueue, display: Display) -> Iterator[Any]:
    """The jobs are cancelled on the way out. If this process is killed, they end when they miss the scheduler."""
    try:
        import cryptography  # noqa: F401
        import dask_jobqueue
    except ImportError:
        raise missing_extra("compute.scheduler", "cluster") from None
    kind = getattr(dask_jobqueue, _SYSTEMS[queue.system])
    if shutil.which(command := kind.job_cls.submit_command) is None:
        raise ConfigError(
            f"compute.scheduler starts {queue.system.upper()} jobs, and the command {command} was not found.",
            "Run on a machine that can submit jobs, or correct compute.scheduler.system.",
        )
    try:
        cluster = kind(**_options(queue))
    except (OSError, RuntimeError, ValueError) as error:
        raise _refused(queue, error) from None

    async def submit() -> None:
        """Called from outside its event loop, `scale` would only log a refusal."""
        cluster.scale(jobs=queue.jobs)
        await cluster

    with cluster:
        try:
            cluster.sync(submit)
        except (OSError, RuntimeError, ValueError) as error:
            raise _refused(queue, error) from None
        display.note(f"{queue.system.upper()} jobs submitted for Dask workers: {queue.jobs:,}")
        yield cluster
