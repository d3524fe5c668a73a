"""`kubernetes.yaml`: for each agent a Secret with its folder, a Service and a StatefulSet."""

import base64
from collections.abc import Collection
from typing import Any

from peerwatt.node.deploy.compose import IMAGE, IMAGE_USER, as_yaml
from peerwatt.node.deploy.hosts import label
from peerwatt.node.deploy.record import Record

FILE = "kubernetes.yaml"
STATE = "/state/state.json"  # outside /node, which is a read-only Secret
MAX_SECRET = 2**20  # bytes
# A plain apply copies each object into an annotation, which holds only 256 KiB. Forcing takes over
# the objects that a plain apply made earlier.
APPLY = "kubectl apply --server-side --force-conflicts"

Manifest = dict[str, Any]


def manifests(
    record: Record,
    folders: dict[str, dict[str, bytes]],
    warnings: list[str],
    reachable: Collection[str] = (),
) -> bytes:
    """The `reachable` agents get an address outside the cluster, for their chargers."""
    documents = [{"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": record.project}}]
    for agent, files in folders.items():
        if sum(map(len, files.values())) > MAX_SECRET:
            warnings.append(
                f"agent {agent}: its folder is over the 1 MiB that Kubernetes allows a Secret; "
                "cut its data files down to the days that you need"
            )
        documents += (objects := _agent(record, agent, files))
        documents += [_outside(objects[1])] * (agent in reachable)
    return as_yaml(*documents)


def _outside(service: Manifest) -> Manifest:
    spec, metadata = service["spec"], service["metadata"]
    spec = {key: spec[key] for key in ("publishNotReadyAddresses", "selector")} | {
        "type": "LoadBalancer",
        "ports": [port for port in spec["ports"] if port["name"] == "http"],
    }
    return service | {
        "metadata": metadata | {"name": label(f"{metadata['name']}-ocpp")},
        "spec": spec,
    }


def _agent(record: Record, agent: str, files: dict[str, bytes]) -> list[Manifest]:
    host = record.host(agent)
    labels = {"app.kubernetes.io/name": "peerwatt", "app.kubernetes.io/instance": host.name}
    metadata = {"name": host.name, "namespace": record.project, "labels": labels}
    keys = {path: f"file-{number}" if "/" in path else path for number, path in enumerate(files)}
    secret = {keys[path]: base64.b64encode(data).decode() for path, data in files.items()}
    ports = {"peer": host.peer_port, "http": host.http_port}
    service = {
        "clusterIP": "None",
        # A node is ready once it has a plan, and to get one its neighbours must reach it.
        "publishNotReadyAddresses": True,
        "selector": labels,
        "ports": [{"name": name, "port": port} for name, port in ports.items()],
    }
    claim = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "100Mi"}}}
    stateful_set = {
        "serviceName": host.name,
        "replicas": 1,
        "podManagementPolicy": "Parallel",  # or a pod that never got a plan is never replaced
        "selector": {"matchLabels": labels},
        "template": {"metadata": {"labels": labels}, "spec": _pod(record, host.name, keys, ports)},
        "volumeClaimTemplates": [{"metadata": {"name": "state"}, "spec": claim}],
    }
    return [
        {"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "data": secret},
        {"apiVersion": "v1", "kind": "Service", "metadata": metadata, "spec": service},
        {
            "apiVersion": "apps/v1",
            "kind": "StatefulSet",
            "metadata": metadata,
            "spec": stateful_set,
        },
    ]


def _pod(record: Record, secret: str, keys: dict[str, str], ports: dict[str, int]) -> Manifest:
    def probe(path: str, **more: int) -> Manifest:
        request = {"path": path, "port": "http", "scheme": "HTTPS" if record.https else "HTTP"}
        return {"httpGet": request, "timeoutSeconds": 5, **more}

    user, group = IMAGE_USER
    container = {
        "name": "node",
        "image": record.image or IMAGE,
        "imagePullPolicy": "IfNotPresent" if record.image else "Never",
        "args": ["node", "/node/node.toml", "--log-json"],
        "ports": [{"name": name, "containerPort": port} for name, port in ports.items()],
        "volumeMounts": [
            {"name": "node", "mountPath": "/node", "readOnly": True},
            {"name": "state", "mountPath": "/state"},
            {"name": "tmp", "mountPath": "/tmp"},
        ],
        "startupProbe": probe("/livez", periodSeconds=2, failureThreshold=150),
        "livenessProbe": probe("/livez"),
        "readinessProbe": probe("/readyz"),
        "resources": {"requests": {"cpu": "20m", "memory": "192Mi"}},
        "securityContext": {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        },
    }
    items = [{"key": key, "path": path} for path, key in keys.items()]
    return {
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "securityContext": {
            "runAsNonRoot": True,
            "runAsUser": user,
            "runAsGroup": group,
            "fsGroup": group,  # a Secret's files belong to root, so the node reads them by group
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "containers": [container],
        "volumes": [
            {
                "name": "node",
                "secret": {"secretName": secret, "defaultMode": 0o440, "items": items},
            },
            {"name": "tmp", "emptyDir": {}},
        ],
    }
