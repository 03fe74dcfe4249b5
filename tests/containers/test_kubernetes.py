"""The manifests against Kubernetes' schema and thinwire's own flags. No cluster is needed."""

import kubernetes_validate
import pytest
import yaml

from tests.support import ROOT
from thinwire.cli import build_parser

FOLDER = ROOT / "deploy/kubernetes"
KUBERNETES = "1.33"


def resources(name):
    return list(yaml.safe_load_all((FOLDER / name).read_text()))


@pytest.fixture(params=["coordinator.yaml", "site.yaml", "dialling-site.yaml"])
def manifest(request):
    return resources(request.param)


def test_every_resource_fits_the_schema(manifest):
    for resource in manifest:
        kubernetes_validate.validate(resource, KUBERNETES, strict=True)


def test_the_schema_notices_a_misspelt_field():
    service, _ = resources("site.yaml")
    service["spec"]["prots"] = service["spec"].pop("ports")
    with pytest.raises(kubernetes_validate.ValidationError, match="prots"):
        kubernetes_validate.validate(service, KUBERNETES, strict=True)


def test_flags_ports_and_volumes_agree(manifest):
    front, workload = manifest
    pod = workload["spec"]["template"]
    (container,) = pod["spec"]["containers"]
    args = build_parser().parse_args(container["args"])

    ports = {port["name"]: port["containerPort"] for port in container["ports"]}
    if front["kind"] == "Service":
        assert args.listen == f"0.0.0.0:{ports[front['spec']['ports'][0]['targetPort']]}"
        assert front["spec"]["selector"] == pod["metadata"]["labels"]
    else:
        hub, _ = resources("coordinator.yaml")
        assert args.dial == f"{hub['metadata']['name']}.hub:{hub['spec']['ports'][0]['port']}"
        assert not args.listen
        assert front["spec"]["podSelector"]["matchLabels"] == pod["metadata"]["labels"]
    assert args.metrics == f"0.0.0.0:{ports[container['readinessProbe']['httpGet']['port']]}"

    mounts = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
    claims = [claim["metadata"] for claim in workload["spec"]["volumeClaimTemplates"]]
    assert set(mounts) == {volume["name"] for volume in pod["spec"]["volumes"] + claims}
    assert str(args.tls) == mounts["tls"]
    assert not args.insecure
