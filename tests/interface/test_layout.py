"""Rules of the layout that import-linter cannot state."""

import ast
from collections import Counter
from pathlib import Path

import sktensor_fusion

FILES = sorted(Path(sktensor_fusion.__file__).parent.rglob("*.py"))


def test_no_folder_is_crowded():
    counts = Counter(file.parent.name for file in FILES)
    assert {folder: count for folder, count in counts.items() if count > 21} == {}


def test_no_two_classes_share_a_name():
    definitions = (node for file in FILES for node in ast.parse(file.read_text("utf-8")).body)
    counts = Counter(node.name for node in definitions if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []
