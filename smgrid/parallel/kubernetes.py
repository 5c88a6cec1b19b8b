"""Workers as pods, through dask-kubernetes and its operator."""

import asyncio
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from uuid import uuid4

from distributed import Client

from smgrid.core.extras import require
from smgrid.parallel.clusters import ClusterFile
from smgrid.parallel.watch import notice, watched

_SERVICE_ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")
_IN_THE_SPEC = {"image", "resources", "env", "worker_command", "scheduler_service_type", "jupyter"}
_START_SECONDS = 600  # enough to add a node and pull the image


@contextmanager
def from_file(file: ClusterFile) -> Iterator[Client]:
    with ExitStack() as stack:
        with file.starting():
            operator = require("dask_kubernetes.operator", "kubernetes")
            file.check_options([operator.KubeCluster])
            spec = cluster_spec(file)
            _check_credentials(file)
            others = {k: v for k, v in file.options.items() if k not in _IN_THE_SPEC}
            options = {"quiet": True, "shutdown_on_close": True, **others}
            notice(f"{file.path}: starting the DaskCluster {spec['metadata']['name']}.")
            cluster = _start(operator.KubeCluster, options | {"custom_cluster_spec": spec}, stack)
            if file.is_adaptive:
                cluster.adapt(minimum=file.minimum, maximum=file.maximum)
            client = stack.enter_context(Client(cluster))
        with watched(client, str(file.path), "No worker pod has started yet"):
            yield client


def cluster_spec(file: ClusterFile) -> dict[str, Any]:
    """The DaskCluster, from a manifest or an image, under a name that no other run has."""
    shaping = {name: value for name, value in file.options.items() if name in _IN_THE_SPEC}
    if manifest := file.options.get("custom_cluster_spec"):
        for name in shaping:
            raise file.error(f"{name} has no effect beside custom_cluster_spec. Set it in there.")
        text = (file.path.parent / manifest).read_text()
        spec = require("yaml", "kubernetes").safe_load(text)
        if not isinstance(spec, dict) or spec.get("kind") != "DaskCluster":
            raise file.error(f"{manifest} is not a DaskCluster manifest.")
    elif "image" in shaping:
        # The library asks for dask-worker and dask-scheduler, which Dask no longer installs.
        shaping = {
            "worker_command": "dask worker --nthreads 1",
            "env": [],
            "resources": {},
        } | shaping
        operator = require("dask_kubernetes.operator", "kubernetes")
        spec = operator.make_cluster_spec("smgrid", **shaping)
        scheduler = spec["spec"]["scheduler"]["spec"]["containers"][0]
        if scheduler["args"][0] == "dask-scheduler":
            scheduler["args"][:1] = ["dask", "scheduler"]
    else:
        raise file.error("give an image that has smgrid, or a manifest as custom_cluster_spec.")
    name = f"{file.options.get('name', spec['metadata']['name'])}-{uuid4().hex[:6]}"
    spec["metadata"]["name"] = name
    spec["spec"]["scheduler"]["service"]["selector"]["dask.org/cluster-name"] = name
    spec["spec"]["worker"]["replicas"] = max(file.minimum, 1)
    # The operator then deletes a cluster whose client was killed.
    idle = file.options.get("idle_timeout", spec["spec"].get("idleTimeout") or 3600)
    spec["spec"]["idleTimeout"] = idle
    return spec


def _check_credentials(file: ClusterFile) -> None:
    names = os.environ.get("KUBECONFIG", "~/.kube/config").split(os.pathsep)
    paths = [*(Path(name).expanduser() for name in names), _SERVICE_ACCOUNT / "token"]
    if not any(path.is_file() and path.stat().st_size for path in paths):
        raise file.error("there is no Kubernetes configuration. Set KUBECONFIG to yours.")


def _start(kube_cluster: type, options: dict[str, Any], stack: ExitStack) -> Any:
    """The library waits for ever for a scheduler that cannot be placed or pulled."""

    class Cluster(kube_cluster):
        async def _start(self) -> None:
            stack.callback(close, self)  # before it exists, as Ctrl-C may come at any time
            try:
                await asyncio.wait_for(super()._start(), _START_SECONDS)
            except TimeoutError as error:
                late = f"no scheduler after {_START_SECONDS} s; see `kubectl get pods`"
                raise TimeoutError(str(error) or late) from error

    def close(cluster: Any) -> None:
        try:
            cluster.close(timeout=60)
        except Exception:
            cluster.shutdown_on_close = False  # or else it tries again at exit, with a traceback
            notice(f"If it exists, delete the cluster: kubectl delete daskcluster {cluster.name}")

    return Cluster(**options)
