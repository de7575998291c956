"""The files that `cellway export` prints, held against the router and against their own schemas."""

import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import jsonschema
import openapi_spec_validator
import requests

from support import BINARIES, REPOSITORY, run


def export(name):
    return run(BINARIES / "cellway", "export", name)


def test_the_schema_has_every_key_and_takes_every_shipped_definition():
    text = export("schema")
    keys = re.findall(
        r"pub\(super\) (\w+):", (REPOSITORY / "mapping/src/definition/schema.rs").read_text()
    )
    assert {key for key in keys if f'"{key}":' not in text} == {"kind", "also_when", "base_when"}
    validator = jsonschema.Draft202012Validator(json.loads(text))
    for file in (REPOSITORY / "services").glob("*.toml"):
        definition = json.loads(json.dumps(tomllib.loads(file.read_text()), default=str))
        validator.validate(definition)
        assert not validator.is_valid({**definition, "tll": "5m"})


def test_the_openapi_document_has_every_route_and_describes_real_replies(lab):
    document = json.loads(export("openapi"))
    openapi_spec_validator.validate(document)
    routes = re.findall(
        r'\.route\(\s*"(.*?)"', (REPOSITORY / "router/src/admin/mod.rs").read_text()
    )
    assert {route.replace("*", "") for route in routes} == set(document["paths"])

    root = lab.router("root", "--service", lab.definition("maps.toml"))
    edge = lab.router("edge", "--join", root.mesh)
    for method, path, query, body in [
        ("put", "measurements/{name}", "", {"value": 1}),
        ("get", "measurements", "?where=maps<2", None),
        ("get", "status", "", None),
        ("get", "services/{name}", "", None),
        ("get", "services/{name}/cells", "", None),
        ("get", "services/{name}/variants/{variant}", "", None),
        ("get", "services/{name}/region", "?shares=0,1,0,0.5", None),
        ("post", "services/{name}/invalidate", "", None),
        ("post", "try", "", {"method": "GET", "target": "/"}),
        ("post", "reload", "", None),
    ]:
        described = document["paths"][f"/v1/{path}"][method]["responses"]["200"]["content"]
        schema = {**described["application/json"]["schema"], "components": document["components"]}
        jsonschema.validate(
            edge.call(method, path.format(name="maps", variant="1") + query, json=body).json(),
            schema,
        )


def test_grafanas_queries_parse_and_name_series_that_exist(lab):
    root = lab.router(
        "root",
        "--service",
        lab.definition("maps.toml", ("http://127.0.0.1:9000", lab.origin_demo())),
    )
    requests.get(f"{root.listen}/maps?wsdl")
    edge = lab.router("edge", "--parent", root.mesh)
    token = {"Authorization": "Bearer interop"}
    page = "".join(requests.get(f"{it.admin}/metrics", headers=token).text for it in (root, edge))
    queries = [
        it["expr"] for panel in json.loads(export("grafana"))["panels"] for it in panel["targets"]
    ]
    assert all(name in page for name in re.findall(r"cellway_\w+", " ".join(queries)))
    rules = [
        {"record": f"q{n}", "expr": q.replace("$__rate_interval", "1m")}
        for n, q in enumerate(queries)
    ]
    (lab.folder / "rules.yml").write_text(json.dumps({"groups": [{"name": "a", "rules": rules}]}))
    run("promtool", "check", "rules", lab.folder / "rules.yml")


def test_the_manifests_fit_kubernetes_schemas(tmp_path):
    (tmp_path / "all.yaml").write_text(export("kubernetes"))
    run(Path(sys.executable).parent / "kubernetes-validate", "--strict", tmp_path / "all.yaml")


def test_bash_completes_a_subcommand():
    script = run(BINARIES / "cellway", "completions", "bash")
    script += (
        'COMP_WORDS=(cellway inv) COMP_CWORD=1; _cellway cellway inv cellway; echo "$COMPREPLY"'
    )
    assert subprocess.check_output(["bash"], input=script, text=True) == "invalidate\n"
