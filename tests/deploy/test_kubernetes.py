"""The manifests, without Kubernetes: against the operator's schemas, and as local processes."""

import asyncio
import os
import re
import runpy
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import jsonschema
import psutil
import pytest
import xarray as xr
import yaml
from distributed import Client
from typer.testing import CliRunner

import smgrid
from helpers import NINE
from processes import free_address, stop
from smgrid.cli import demo
from smgrid.cli.app import app
from smgrid.parallel import kubernetes
from smgrid.parallel.clusters import ClusterFile
from smgrid.synthetic.fine import simulated_pair
from smgrid.synthetic.granules import simulated_cube, write_granules
from smgrid.synthetic.stations import write_stations
from smgrid.synthetic.world import World

ROOT = Path(__file__).parents[2]
FOLDER = ROOT / "deploy" / "kubernetes"
CLUSTER, JOB, AUTOSCALER = (
    yaml.safe_load((FOLDER / f"{name}.yaml").read_text())
    for name in ("cluster", "job", "autoscaler")
)
OWN_CLUSTER = JOB["spec"]["cluster"]["spec"]


@pytest.fixture(scope="module")
def validate():
    package, schemas = Path(find_spec("dask_kubernetes").origin).parent, {}

    def closed(schema):
        """Kubernetes drops a field that it does not know, so a typo would lose a setting."""
        if "properties" in schema and not schema.get("x-kubernetes-preserve-unknown-fields"):
            schema.setdefault("additionalProperties", False)
        for part in (*schema.get("properties", {}).values(), schema.get("items")):
            if part:
                closed(part)
        return schema

    def check(manifest):
        if (kind := manifest["kind"].lower()) not in schemas:
            text = next(package.rglob(f"crds/{kind}.yaml")).read_text()
            crd = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
            (version,) = crd["versions"]
            schema = closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
            schemas[kind] = f"{crd['group']}/{version['name']}", jsonschema.Draft4Validator(schema)
        assert manifest.keys() == {"apiVersion", "kind", "metadata", "spec"}
        assert manifest["apiVersion"] == schemas[kind][0]
        schemas[kind][1].validate(manifest["spec"])

    return check


def test_the_manifests_fit_the_schemas_and_a_typo_does_not(validate):
    for manifest in (CLUSTER, JOB, AUTOSCALER):
        validate(manifest)
    text = (FOLDER / "cluster.yaml").read_text()
    with pytest.raises(jsonschema.ValidationError, match="limit"):
        validate(yaml.safe_load(text.replace("limits:", "limit:")))


def test_pods_are_limited_and_not_root_and_nothing_is_public():
    pods = [JOB["spec"]["job"]["spec"]]
    for manifest, spec in ((CLUSTER, CLUSTER["spec"]), (JOB, OWN_CLUSTER)):
        service = spec["scheduler"]["service"]
        assert service["type"] == "ClusterIP"
        assert service["selector"]["dask.org/cluster-name"] == manifest["metadata"]["name"]
        pods += [spec[role]["spec"] for role in ("scheduler", "worker")]
    user = re.search(r"^USER (\d+)", (ROOT / "deploy" / "Dockerfile").read_text(), re.M)[1]
    for pod in pods:
        (container,) = pod["containers"]
        assert pod["securityContext"]["runAsUser"] == int(user) != 0
        assert container["resources"]["limits"].keys() == {"cpu", "memory"}
        assert container["image"] == f"smgrid:{smgrid.__version__}"
    assert pods[1:3] == pods[3:]  # so that running the job's commands runs the cluster's too
    assert AUTOSCALER["spec"]["cluster"] == CLUSTER["metadata"]["name"]


def test_a_cluster_file_gives_a_valid_cluster_of_its_own(validate, tmp_path):
    path = tmp_path / "c.toml"
    path.write_text('kind = "kubernetes"\nsize = 3\n[options]\nimage = "smgrid:1"')
    for file, count in ((FOLDER / "cluster.toml", 1), (path, 3)):
        validate(manifest := kubernetes.cluster_spec(ClusterFile.read(file)))
        scheduler, name = manifest["spec"]["scheduler"], manifest["metadata"]["name"]
        assert manifest["spec"]["worker"]["replicas"] == count
        assert scheduler["service"]["selector"]["dask.org/cluster-name"] == name != "smgrid"
        assert scheduler["spec"]["containers"][0]["args"][:2] == ["dask", "scheduler"]


def test_a_fake_kube_cluster_is_sized_and_deleted(client, tmp_path, monkeypatch):
    calls, delay = [], 0

    class Fake:
        def __init__(self, custom_cluster_spec, quiet, shutdown_on_close):
            asyncio.run(self._start())

        async def _start(self):
            await asyncio.sleep(delay)

        def adapt(self, minimum, maximum):
            calls.append((minimum, maximum))

        def close(self, timeout):
            calls.append("closed")

    monkeypatch.setattr("dask_kubernetes.operator.KubeCluster", Fake)
    monkeypatch.setattr(kubernetes, "Client", lambda _: Client(client.scheduler.address))
    monkeypatch.setattr(kubernetes, "_SERVICE_ACCOUNT", tmp_path)
    monkeypatch.setattr(kubernetes, "_START_SECONDS", 0.05)
    (config := tmp_path / "config").touch()
    monkeypatch.setenv("KUBECONFIG", str(config))

    def run():
        with smgrid.cluster.connect(cluster=FOLDER / "cluster.toml") as connected:
            return connected.submit(abs, -1).result()

    with pytest.raises(smgrid.SmgridError, match=r"cluster\.toml: there is no Kubernetes conf"):
        run()
    monkeypatch.setattr(kubernetes, "_check_credentials", lambda _: None)
    assert run() == 1
    delay = 60
    with pytest.raises(smgrid.SmgridError, match=r"cluster\.toml: .* no scheduler after"):
        run()
    assert calls == [(1, 32), "closed", "closed"]


@pytest.fixture(scope="module")
def pods(tmp_path_factory):
    """The job's scheduler and a worker, in a folder of their own. Only addresses are changed."""
    address, http = f"tcp://{free_address()}", free_address()
    given = {"LISTEN": address, "HTTP": http, "POD_IP": "127.0.0.1"}
    given |= {"DASK_SCHEDULER_ADDRESS": address, "DASK_WORKER_NAME": "worker"}  # by the operator
    given["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"

    def start(pod, folder, **options):
        (container,) = pod["containers"]
        env = os.environ | {e["name"]: e.get("value") for e in container["env"]} | given
        env["SMGRID_CACHE_DIR"] = os.environ.get("SMGRID_CACHE_DIR", "")  # the other tests' own
        line = [re.sub(r"\$\((\w+)\)", lambda m: env[m[1]], word) for word in container["args"]]
        return psutil.Popen(line, cwd=folder, env=env, **options)

    with ExitStack() as stack:
        processes = []
        for role in ("scheduler", "worker"):
            pod, folder = OWN_CLUSTER[role]["spec"], tmp_path_factory.mktemp(role)
            processes.append(stack.enter_context(start(pod, folder, stderr=subprocess.DEVNULL)))
            stack.callback(stop, processes[-1])
        with Client(address, set_as_default=False, timeout=60) as observer:
            observer.wait_for_workers(1, timeout=60)
            family = [*processes, *processes[1].children(recursive=True)]
            sockets = [each for process in family for each in process.net_connections()]
            assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}
            assert build_opener(ProxyHandler({})).open(f"http://{http}/health").status == 200
            yield address, start, observer


QUICK = (
    "ingest granules -o ingested",
    "gapfill cube.nc -o linear --method linear",
    "crossval cube.zarr --method linear",
    "validate product.zarr --stations ismn.zip -o validation --option min_pairs=10",
    "sm2rain calibrate cube.zarr -o parameters --daily linear --until end",
    "export product.zarr -o product.nc",
)
SLOW = (
    "compare product.zarr --reference cube.nc -o comparison",
    "downscale c f -o fine --method repeat",
    "sm2rain estimate cube.zarr -o rain --daily linear --parameters parameters",
    "sm2rain proxy cube.zarr -o proxy --daily linear --parameters parameters",
    "report product.zarr -o page.html",
)


# All of them would be too slow for `make test`, so the rest go with `make test-slurm`.
@pytest.mark.parametrize("whole", [False, pytest.param(True, marks=pytest.mark.slurm)])
def test_the_job_and_the_commands_compute_there(pods, whole, tmp_path, monkeypatch):
    """One test, so that one scheduler serves. Paths are relative, and the worker is elsewhere."""
    address, start, observer = pods
    monkeypatch.chdir(tmp_path)
    grid = NINE.window(range(272, 274), range(900, 903))
    world, box = World(grid), ",".join(map(str, grid.box))
    cube = simulated_cube(world, "2020-05-01", 100).drop_vars("truth")
    smgrid.write(cube, "cube.zarr")
    cube.to_netcdf("cube.nc")
    write_granules(world, Path("granules"), "2020-05-01", 2)
    write_stations(world, Path("ismn.zip"), "2020-05-01", 100, count=3)
    for name, each in zip("cf", simulated_pair(grid, "2020-05-01", 4), strict=True):
        smgrid.write(each, name)

    @contextmanager
    def sending_tasks(label):
        count = partial(observer.run_on_scheduler, lambda dask_scheduler: dask_scheduler.n_tasks)
        before = count()
        yield
        assert count() > before, label

    def run(line, **env):
        result = CliRunner().invoke(app, line.split(), env=env, catch_exceptions=False)
        assert result.exit_code == 0, result.output

    def recipe(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments, "--scheduler", address])
        with sending_tasks(name):
            runpy.run_path(str(ROOT / "recipes" / f"{name}.py"))["main"]()

    with sending_tasks("job"):
        assert start(JOB["spec"]["job"]["spec"], tmp_path).wait(120) == 0
    xr.testing.assert_equal(smgrid.open_cube("product.zarr"), smgrid.gapfill(cube))
    for line in QUICK + SLOW * whole:
        with sending_tasks(line):
            run(line + f" --bbox={box}" * ("ingest" in line), DASK_SCHEDULER_ADDRESS=address)
    if not whole:
        for line in (*SLOW, "demo"):
            with pytest.raises(smgrid.SmgridError, match="scheduler= or cluster=, not both"):
                run(f"{line} --scheduler {address} --cluster c.toml")
        return

    monkeypatch.setattr(demo, "_BOX", box)
    monkeypatch.setattr("smgrid.synthetic.stations.write_stations", lambda *_: None)
    for step in ("_fill", "_validate", "_report"):  # two days are too few for these
        monkeypatch.setattr(demo, step, lambda *_: None)
    with sending_tasks("demo"):
        demo.demo(Path("demo"), days=2, scheduler=address)
    recipe("conus_12_hourly", "granules", f"file://{tmp_path}/by-url", f"--bbox={box}")
    assert sorted(os.listdir("by-url")) == ["cube.zarr", "pqf.zarr"]
    pair = simulated_pair(NINE.window(range(270, 276), range(900, 920)), "2020-05-01", 50)
    for name, each in zip("cf", pair, strict=True):
        smgrid.write(each, name, overwrite=True)
    recipe("mao_2019", "c", "f", "mao", "--days", "1", "--regressor", "linear")
