"""The deployment files pass their schemas, hold real commands, and are closed by default."""

import copy
import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from importlib.metadata import distribution
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml
from dask_jobqueue.slurm import SLURMJob
from distributed.cli import dask_scheduler, dask_worker

import iggl_dask as ig
from iggl_dask.cli.commands import iggl
from tests.cluster.harness import PATIENCE, Processes
from tests.samples import latent

ROOT = Path(__file__).parents[2]
COMPOSE = ROOT / "deploy/docker/compose.yaml"
_CRD = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds/daskjob.yaml"
_COMMANDS = {
    "dask": {"scheduler": dask_scheduler.main, "worker": dask_worker.main},
    "iggl": iggl.commands,
}


def parsed(words):
    """The flags of a command, as its own parser reads them. An unknown flag raises."""
    program, name, *arguments = words
    return _COMMANDS[program][name].make_context(name, arguments).params


def manifests_in(name):
    text = (ROOT / "deploy/kubernetes" / name).read_text()
    return {each["kind"]: each for each in yaml.safe_load_all(text)}


@pytest.fixture(scope="module")
def manifests():
    return manifests_in("job.yaml") | manifests_in("volume.yaml")


def strict(schema):
    """Kubernetes drops unknown fields in silence; here a mistyped one must fail."""
    if not isinstance(schema, dict):
        return schema
    closed = {"additionalProperties": False} if schema.get("type") == "object" else {}
    inner = {key: strict(value) for key, value in schema.items()}
    return closed | inner if "properties" in schema else inner


def test_the_dask_job_passes_the_operators_schema(manifests):
    crd = yaml.safe_load(distribution("dask-kubernetes").locate_file(_CRD).read_text())
    (version,) = crd["spec"]["versions"]
    job = manifests["DaskJob"]
    assert job["apiVersion"] == f"{crd['spec']['group']}/{version['name']}"
    schema = strict(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    jsonschema.Draft4Validator(schema).validate(job["spec"])
    mistyped = copy.deepcopy(job["spec"])
    mistyped["job"]["spec"]["containers"][0]["arguments"] = []
    assert not jsonschema.Draft4Validator(schema).is_valid(mistyped)


@pytest.mark.parametrize("kind", ["NetworkPolicy", "PersistentVolumeClaim"])
def test_the_other_manifests_pass_the_kubernetes_schema(manifests, kind):
    kubernetes_validate.validate(manifests[kind], "1.31", strict=True)


def test_kubernetes_admits_only_the_jobs_own_pods(manifests):
    job, policy = manifests["DaskJob"], manifests["NetworkPolicy"]["spec"]
    own = {"matchLabels": {"dask.org/cluster-name": job["metadata"]["name"]}}
    assert policy["podSelector"] == own
    assert policy["ingress"] == [{"from": [{"podSelector": own}]}]
    assert job["spec"]["cluster"]["spec"]["scheduler"]["service"]["type"] == "ClusterIP"


def test_kubernetes_commands_parse_and_share_the_data(manifests):
    job = manifests["DaskJob"]["spec"]
    pods = job["job"], job["cluster"]["spec"]["worker"], job["cluster"]["spec"]["scheduler"]
    runner, worker, scheduler = (pod["spec"]["containers"][0] for pod in pods)
    flags, _, _ = (parsed(container["args"]) for container in (runner, worker, scheduler))
    (mount,) = worker["volumeMounts"]
    assert mount in runner["volumeMounts"]
    assert all(Path(flags[name]).is_relative_to(mount["mountPath"]) for name in ("data", "out"))


def test_a_failed_kubernetes_job_ends_and_so_frees_its_workers(manifests):
    assert manifests["DaskJob"]["spec"]["job"]["spec"]["restartPolicy"] == "Never"


def test_deleting_the_kubernetes_job_spares_its_volume(manifests):
    assert set(manifests_in("job.yaml")) == {"NetworkPolicy", "DaskJob"}
    (volume,) = manifests["DaskJob"]["spec"]["job"]["spec"]["volumes"]
    claim = manifests["PersistentVolumeClaim"]["metadata"]["name"]
    assert volume["persistentVolumeClaim"]["claimName"] == claim


def test_compose_passes_its_schema():
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    result = subprocess.run([*check, COMPOSE], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_compose_is_private_and_its_commands_parse():
    compose = yaml.safe_load(COMPOSE.read_text())
    services = compose["services"]
    for service in services.values():
        assert "ports" not in service
        assert all(compose["networks"][name]["internal"] for name in service["networks"])
        build = service["build"]
        assert (COMPOSE.parent / build["context"] / build["dockerfile"]).is_file()
    port = parsed(services["scheduler"]["command"])["port"]
    assert parsed(services["worker"]["command"])["scheduler"] == f"tcp://scheduler:{port}"


def test_the_dockerfile_names_files_and_extras_that_exist():
    text = (ROOT / "deploy/docker/Dockerfile").read_text()
    sources = [name for line in re.findall(r"^COPY (.*) ", text, re.M) for name in line.split()]
    assert [name for name in sources if not list(ROOT.glob(name))] == []
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    (extras,) = re.findall(r"/source\[(.*?)\]", text)
    assert set(extras.split(",")) <= set(project["optional-dependencies"])
    assert "sklearn" in extras.split(",")  # for --stop-words english


def test_slurm_workers_use_tls_and_keep_dashboards_on_loopback(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    launch = runpy.run_path(str(ROOT / "deploy/slurm/launch.py"))
    (example,) = re.findall(
        r"sbatch job.sbatch (.*)", (ROOT / "deploy/slurm/job.sbatch").read_text()
    )
    flags = launch["parser"]().parse_args(shlex.split(example))
    assert parsed(["iggl", flags.command, *flags.arguments])["n_edges"] == 2000
    certificate, key = launch["write_credentials"](Path())
    settings = launch["cluster_settings"](flags, certificate, key)
    assert settings["security"].require_encryption
    assert settings.pop("scheduler_options")["dashboard_address"].startswith("127.0.0.1:")
    del settings["silence_logs"]
    script = SLURMJob("tls://127.0.0.1:8786", name="one", **settings).job_script()
    worker = parsed(["dask", "worker", *shlex.split(script.strip().splitlines()[-1])[3:]])
    assert Path(worker["tls_key"]).samefile(key)
    assert worker["dashboard_address"].startswith("127.0.0.1:")
    assert (worker["lifetime"], worker["lifetime_stagger"]) == ("3060s", "360s")  # of an hour


def test_slurm_walltimes_are_read_as_slurm_reads_them(capsys):
    launch = runpy.run_path(str(ROOT / "deploy/slurm/launch.py"))
    times = "90", "90:30", "1:30:00", "2-1", "2-1:30", "2-1:30:05"
    assert list(map(launch["seconds_of"], times)) == [5400, 5430, 5400, 176400, 178200, 178205]
    assert launch["retirement_flags"]("UNLIMITED") == []
    with pytest.raises(SystemExit):
        launch["parser"]().parse_args(["--walltime", "1h", "fit"])
    assert "'1h' is no time" in capsys.readouterr().err


def test_slurm_jobs_that_never_connect_are_replaced_but_not_for_ever(tmp_path, monkeypatch):
    """Stand-ins for SLURM's commands, under which every job is gone at once."""
    scripts = {"sbatch": f"echo job >> {tmp_path}/jobs; echo $$", "squeue": "", "scancel": ""}
    for name, text in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    ig.ingest(latent(), tmp_path / "x.zarr")
    quick = "import launch, sys; launch.POLL_SECONDS = 0.2; sys.exit(launch.main())"
    flags = "--jobs=1", "--cores=1", "--interface=lo", "fit", "x.zarr", "-o", "out"
    with Processes(tmp_path) as started:
        run = started.python("-c", quick, *flags, PYTHONPATH=str(ROOT / "deploy/slurm"))
        assert run.wait(PATIENCE) == 1 and "5 worker jobs in a row ended" in run.output()
    assert len((tmp_path / "jobs").read_text().split()) == 5
