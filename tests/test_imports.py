import graphlib
import re
from pathlib import Path

import grimp

import torch_bdl


def test_no_files_import_each_other_in_a_circle():
    graph = grimp.build_graph("torch_bdl", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports)


def test_only_one_file_names_the_private_parts_of_torch():
    private = re.compile(r"torch(\.(?!ops)\w+)*\._[a-zA-Z]|\._schema\b|\._cdata\b|_forward_cls")
    files = Path(torch_bdl.__file__).parent.rglob("*.py")
    assert [file.name for file in files if private.search(file.read_text())] == ["private.py"]
