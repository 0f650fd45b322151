"""Imports go one way: between the subpackages in this order, and without cycles inside them."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import grasp_numpyro

LAYERS = """
    base design families model sampler kernel data preparation notation expressions formulas running
    upgrades results fitted prediction effects summaries plots validation selection prior_analysis api
"""
ROOT = Path(grasp_numpyro.__file__).parent


def imports():
    graph = {}
    for path in ROOT.glob("_*/*.py"):
        package = f"grasp.{path.parent.name}"
        found = graph[f"{package}.{path.stem}"] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                target = resolve_name("." * node.level + (node.module or ""), package)
                found |= (
                    {target} if target.count(".") == 2 else {f"{target}.{name.name}" for name in node.names}
                )
    return graph


def test_imports_go_one_way():
    graph = imports()
    rank = {module: LAYERS.split().index(module.split(".")[1][1:]) for module in graph}
    assert len(set(rank.values())) == len(LAYERS.split())
    assert [(module, used) for module in graph for used in graph[module] if rank[used] > rank[module]] == []
    TopologicalSorter(graph).prepare()
