"""A Dask cluster for one run: a scheduler in this process, and workers that dask-jobqueue submits as batch jobs."""

import re
import shlex
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from akmboot.errors import ConfigError, missing_extra
from akmboot.runtime.messages import Display

_SYSTEMS = {"slurm": "SLURMCluster", "pbs": "PBSCluster"}
_WORDS = ("walltime", "queue", "account", "interface", "resource_spec")
# Dask serves its health checks over HTTP even without a dashboard.
_NO_WEB = "127.0.0.1:0"


def _security(shared: Path, stack: ExitStack) -> Any:
    """Dask's own TLS settings, or else keys for this run, in a private folder that the workers can see.

    Without TLS, anyone on the cluster could read the workers' data and run code as this user.
    """
    from distributed import Security

    if (configured := Security()).tls_ca_file:
        return configured
    folder, made = (
        Path(stack.enter_context(TemporaryDirectory(prefix=".akmboot-keys-", dir=shared))),
        Security.temporary(),
    )
    (cert := folder / "cert.pem").write_text(made.tls_ca_file, encoding="ascii")
    (key := folder / "key.pem").write_text(made.tls_worker_key, encoding="ascii")
    files = {"cert": str(cert), "key": str(key)}
    roles = {f"tls_{role}_{part}": file for role in ("client", "scheduler", "worker") for part, file in files.items()}
    return Security(require_encryption=True, tls_ca_file=str(cert), **roles)


def _quoted_path(path: str) -> str:
    """Returns a path as one word of a script. Only a variable such as $TMPDIR, or a leading ~, is filled in there."""
    pieces = re.split(r"(\$\w+|\$\{\w+\})", re.sub("^~(?=/|$)", "$HOME", path))
    return "".join(f'"{piece}"' if place % 2 else shlex.quote(piece) for place, piece in enumerate(pieces) if piece)


def _options(queue: Mapping[str, Any], stack: ExitStack) -> dict[str, Any]:
    import dask

    def setting(name: str) -> Any:
        return dask.config.get(f"jobqueue.{queue['system']}.{name}", None)

    given = {name: list(value) if isinstance(value, tuple) else value for name, value in queue.items() if value}
    given |= {name: shlex.quote(str(given[name])) for name in _WORDS if name in given}
    given |= {"local_directory": _quoted_path(queue["local_directory"])} if queue["local_directory"] else {}
    logs = Path(queue["log_directory"] or setting("log-directory") or Path.cwd()).expanduser().absolute()
    if re.search(r"[\s'\"$&;()`|<>*?\\\[\]{}#]", str(logs)):
        raise ConfigError(
            f"The workers' logs would go to {logs}, and a job script cannot hold that name.",
            "Set compute.scheduler.log_directory to a folder with no spaces or shell characters in its path.",
        )
    logs.mkdir(parents=True, exist_ok=True)
    return {name: value for name, value in given.items() if name not in ("system", "jobs")} | {
        "processes": 1,  # So that a job's threads share one copy of the problem.
        "job_name": "akmboot-worker",
        "python": shlex.quote(queue["python"] or setting("python") or sys.executable),
        "log_directory": str(logs),
        "security": _security(logs, stack),
        "scheduler_options": (setting("scheduler-options") or {}) | {"dashboard": False, "dashboard_address": _NO_WEB},
        "worker_extra_args": [*(setting("worker-extra-args") or ()), "--no-dashboard", "--dashboard-address", _NO_WEB],
    }


def _refused(queue: Mapping[str, Any], message: str) -> ConfigError:
    reason = " ".join(message.rpartition("stderr:")[2].split()).rstrip(".")
    return ConfigError(
        f"The {queue['system'].upper()} workers could not be started: {reason}.", "Check compute.scheduler."
    )


def _noting_refusals(job_class: Any, refusals: list[str]) -> type:
    """Left alone, a refused job would only log a traceback, and the run would wait for its worker."""
    from distributed.deploy.spec import ProcessInterface

    class Job(job_class):  # type: ignore[misc]
        async def start(self) -> None:
            try:
                await super().start()
            except (OSError, RuntimeError, ValueError) as error:
                refusals.append(str(error))
                await ProcessInterface.start(self)

    return Job


@contextmanager
def submitted(queue: Mapping[str, Any], display: Display) -> Iterator[Any]:
    """The jobs are cancelled on the way out. If this process is killed, they end when they miss the scheduler."""
    try:
        import cryptography  # noqa: F401
        import dask_jobqueue
    except ImportError:
        raise missing_extra("compute.scheduler", "cluster") from None
    kind = getattr(dask_jobqueue, _SYSTEMS[queue["system"]])
    if shutil.which(command := kind.job_cls.submit_command) is None:
        raise ConfigError(
            f"compute.scheduler starts {queue['system'].upper()} jobs, and the command {command} was not found.",
            "Run on a machine that can submit jobs, or correct compute.scheduler.system.",
        )
    refusals: list[str] = []
    with ExitStack() as stack:
        try:
            cluster = kind(job_cls=_noting_refusals(kind.job_cls, refusals), **_options(queue, stack))
        except (OSError, RuntimeError, ValueError) as error:
            raise _refused(queue, str(error)) from None
        stack.enter_context(cluster).scale(jobs=queue["jobs"])
        cluster.sync(lambda: cluster)  # Awaiting a cluster waits until its jobs are submitted.
        if refusals:
            raise _refused(queue, refusals[0])
        display.note(f"{queue['system'].upper()} jobs submitted for Dask workers: {queue['jobs']:,}")
        yield cluster
