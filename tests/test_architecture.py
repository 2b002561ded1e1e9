"""The rules of docs/architecture.md, checked against the imports."""

import ast
import graphlib
import re

from tests.helpers import ROOT


def imports():
    """Return {module: the project's modules that it imports}, inside functions too."""
    paths = [path for top in ("hil_receiver", "simulator") for path in (ROOT / top).rglob("*.py")]
    names = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in paths
    }
    graph = {name: set() for name in names}
    for name, path in names.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names} & names.keys()
            elif isinstance(node, ast.ImportFrom):
                members = [f"{node.module}.{alias.name}" for alias in node.names]
                graph[name] |= {m if m in names else node.module for m in members} & names.keys()
    return graph


def test_no_module_imports_itself_by_any_route():
    graph = imports()
    assert list(graphlib.TopologicalSorter(graph).static_order())


def test_packages_import_only_those_that_the_guide_lists_above_them():
    listed = re.findall(r"^\| `(\w+)/` \|", (ROOT / "docs/architecture.md").read_text(), re.M)
    listed.insert(listed.index("recording"), "run")  # until its last user has moved
    assert set(listed) == {path.parent.name for path in ROOT.glob("hil_receiver/*/__init__.py")}
    rank = {f"hil_receiver.{package}": k for k, package in enumerate(listed)}
    for name, used in imports().items():
        if name.startswith("hil_receiver.") and not name.endswith("__main__"):
            own, *others = (rank.get(".".join(m.split(".")[:2]), -1) for m in (name, *used))
            assert max(others, default=own) <= own, name


def test_the_receiver_never_imports_the_simulator_and_estimators_see_no_frame():
    for name, used in imports().items():
        if name.startswith("hil_receiver"):
            assert not any(module.startswith("simulator") for module in used), name
        if name.startswith(("hil_receiver.estimators", "hil_receiver.service")):
            assert "hil_receiver.frames" not in used, name


def test_links_in_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("firmware_configs/*.md")]:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
