"""deploy/, by each format's validator and against the real programs. No image is built, and there is no cluster."""

import base64
import json
import re
import shlex
import shutil
import subprocess

import pytest
import yaml
from compose_spec import PyCompose
from harness import BIN, CHECKOUT, DEPLOY, eventually, fetch, free_address, wait_for_port

UNIT = DEPLOY / "systemd/prober-collector.service"


def assert_known(scratch, command, variables=()):
    """Every flag and PROBER_* variable is in the program's own help."""
    words = command[: command.index("--")] if "--" in command else command
    subcommand = [word for word in words[1:2] if not word.startswith("-")]
    help_text = scratch.sh(shlex.join([words[0].rsplit("/")[-1], *subcommand, "--help"]))
    used = [word.split("=")[0] for word in words if word.startswith("--")]
    used += [name for name in variables if name.startswith("PROBER_")]
    assert used
    assert set(used) - set(re.findall(r"--[a-z-]+|PROBER_\w+", help_text)) == set()


def test_dockerfile(scratch):
    scratch.sh(f"hadolint '{DEPLOY}/Dockerfile'")
    text = (DEPLOY / "Dockerfile").read_text()
    assert_known(scratch, json.loads(re.search(r"^CMD (.*)", text, re.MULTILINE)[1]), re.findall(r"PROBER_\w+", text))
    assert all((BIN / program).is_file() for program in re.findall(r"release/([\w-]+)", text))
    assert all((CHECKOUT / script).is_file() for script in re.findall(r"scripts/\S+", text))


def test_compose(scratch):
    """test_metrics.py runs its collector and its pipeline."""
    text = (DEPLOY / "compose/compose.yaml").read_text()
    PyCompose.from_yaml(text)
    compose = yaml.safe_load(text)
    services = compose["services"]
    assert_known(scratch, ["prober-collector"], services["collector"]["environment"])
    assert_known(scratch, ["prober-sidecar", "wrap"], services["pipeline"]["environment"])
    for service in services.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        for source in (volume.split(":")[0] for volume in service.get("volumes", [])):
            assert source in compose["volumes"] or (DEPLOY / "compose" / source).is_file()


def test_systemd_unit(scratch):
    text = UNIT.read_text()
    (scratch.path / UNIT.name).write_text(text.replace("/usr/local/bin", str(BIN)))
    # A misspelt key is only a warning, so any word about the unit fails the test.
    assert UNIT.name not in scratch.sh(f"systemd-analyze verify ./{UNIT.name} 2>&1")
    command = shlex.split(re.search(r"^ExecStart=(.*)", text, re.MULTILINE)[1])
    assert_known(scratch, command, re.findall(r"^Environment=(\w+)", text, re.MULTILINE))


@pytest.fixture
def manifests(scratch):
    shutil.copytree(DEPLOY / "kubernetes", scratch.path / "kubernetes", ignore=shutil.ignore_patterns("secrets"))
    scratch.sh(f"'{DEPLOY}/make-tokens.sh' kubernetes/collector/secrets")
    scratch.sh("kubectl kustomize kubernetes/example > all.yaml")
    return {
        (it["kind"], it["metadata"]["name"]): it for it in yaml.safe_load_all((scratch.path / "all.yaml").read_text())
    }


@pytest.mark.parametrize("version", ["1.32", "1.37"])
def test_kubernetes_validate(scratch, manifests, version):
    report = scratch.sh(f"kubernetes-validate --strict -k {version} all.yaml")
    assert len(re.findall(r"^INFO all.yaml passed", report, re.MULTILINE)) == len(manifests), report


def test_the_network_policy_lets_every_sidecar_in(manifests):
    policy = manifests["NetworkPolicy", "prober-collector"]["spec"]
    allowed = policy["ingress"][0]["from"][0]["podSelector"]["matchLabels"]
    for (kind, _), manifest in manifests.items():
        if template := manifest.get("spec", {}).get("template"):
            wanted = policy["podSelector"]["matchLabels"] if kind == "StatefulSet" else allowed
            assert wanted.items() <= template["metadata"]["labels"].items()


class Pods:
    """Runs containers' commands as plain processes, with scratch folders for volumes and free ports on loopback."""

    def __init__(self, scratch, manifests):
        self.scratch, self.manifests = scratch, manifests
        self.addresses = {port: free_address() for port in ("7433", "7434", "7435", "8080", "8081")}

    def start(self, kind, name):
        """Starts a workload's one pod, and gives its last process."""
        workload = self.manifests[kind, name]["spec"]
        pod, root = workload["template"]["spec"], self.scratch.path / "pods" / name
        for volume in pod["volumes"] + [claim["metadata"] for claim in workload.get("volumeClaimTemplates", [])]:
            (root / volume["name"]).mkdir(parents=True)
            for file, content in self.files(volume).items():
                (root / volume["name"] / file).write_bytes(content)

        for container in pod.get("initContainers", []) + pod["containers"]:
            paths = {mount["mountPath"]: root / mount["name"] for mount in container["volumeMounts"]}
            paths["/usr/local/bin"] = BIN
            env = {
                entry["name"]: self.local(entry.get("value", "from-the-pod"), paths)
                for entry in container.get("env", [])
            }
            script = shlex.join(self.local(word, paths) for word in container["command"])
            if own := re.search(r"prober-(collector|sidecar \w+) .*", " ".join(container["command"])):
                assert_known(self.scratch, own[0].split(), env)
            if container in pod["containers"] or container.get("restartPolicy") == "Always":
                process = self.scratch.start(f"exec {script}", stdout=subprocess.DEVNULL, **env)
            else:
                self.scratch.sh(script, **env)
            for probe in container.get("startupProbe", {}).values():
                if isinstance(probe, dict):
                    wait_for_port(self.addresses[str(probe["port"])])
        return process

    def files(self, volume):
        if "secret" in volume:
            data = self.manifests["Secret", volume["secret"]["secretName"]]["data"]
            return {file: base64.b64decode(content) for file, content in data.items()}
        if "configMap" in volume:
            data = self.manifests["ConfigMap", volume["configMap"]["name"]]["data"]
            return {file: content.encode() for file, content in data.items()}
        return {}

    def local(self, word, paths):
        word = re.sub(
            r"(?:0\.0\.0\.0|127\.0\.0\.1|prober-collector):(\d+)", lambda found: self.addresses[found[1]], word
        )
        return re.sub("|".join(map(re.escape, paths)), lambda found: str(paths[found[0]]), word)


def test_the_commands_in_the_manifests_work_together(scratch, manifests):
    pods = Pods(scratch, manifests)
    pods.start("StatefulSet", "prober-collector")
    collector = f"http://{pods.addresses['7433']}"
    # As the kubelet does it: with no token, and no service named.
    probe = f"""buf curl --protocol grpc --http2-prior-knowledge --schema health.proto {collector}/grpc.health.v1.Health/Check"""
    (scratch.path / "health.proto").write_text("""
        syntax = "proto3";
        package grpc.health.v1;
        service Health { rpc Check(Request) returns (Response); }
        message Request {}
        message Response { int32 status = 1; }
    """)
    assert json.loads(scratch.sh(probe)) == {"status": 1}

    def sources(question):
        why = (
            f"prober why {question} --json --collector {collector} --token-file kubernetes/collector/secrets/ask.token"
        )
        answer = json.loads(scratch.try_sh(why).stdout or "{}")
        return answer.get("complete") and [record["value"] for record in answer["sets"][0]]

    assert pods.start("Job", "errors").wait(120) == 0
    pods.start("Deployment", "errors-replay")
    assert eventually("a replay", lambda: sources("errors:1 --pipeline web")) == ["request=2 page=/cart status=503"]

    pods.start("Deployment", "shout")
    wait_for_port(pods.addresses["8081"])
    assert fetch(f"http://{pods.addresses['8080']}/", b"hello") == "HELLO"
    assert eventually("the call", lambda: sources("shout:1 --pipeline chat")) == ["hello"]
