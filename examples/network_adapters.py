"""From a pretrained text encoder with LoRA adapters to an exported file, in about a minute.

It needs `pip install transformers peft`, and downloads 90 MB of weights. The task is to tell the
topic of a line from the docstrings of Python's standard library.
"""

import ast
import sysconfig
from pathlib import Path

import torch
from peft import LoraConfig, inject_adapter_in_model
from torch import nn
from transformers import AutoModel, AutoTokenizer

from torch_bdl import fit_network

NAME = "sentence-transformers/all-MiniLM-L6-v2"
TOPICS = {
    "numbers": ["_pydecimal.py", "fractions.py", "numbers.py", "random.py", "statistics.py"],
    "files": ["_pyio.py", "pathlib.py", "shutil.py", "tarfile.py", "tempfile.py"],
    "networks": ["ftplib.py", "http/*.py", "imaplib.py", "smtplib.py", "socket.py"],
    "tasks": ["asyncio/[flqt]*.py", "concurrent/futures/*.py", "queue.py", "threading.py"],
}


def first_lines(pattern):
    for path in sorted(Path(sysconfig.get_path("stdlib")).glob(pattern)):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.FunctionDef | ast.ClassDef) and ast.get_docstring(node):
                yield ast.get_docstring(node).splitlines()[0]


def labelled_texts(tokens=12):
    labels = {
        line: label
        for label, patterns in enumerate(TOPICS.values())
        for pattern in patterns
        for line in first_lines(pattern)
    }
    tokenizer = AutoTokenizer.from_pretrained(NAME)
    x = tokenizer(
        list(labels), padding=True, truncation=True, max_length=tokens, return_tensors="pt"
    )
    return (x["input_ids"], x["attention_mask"]), torch.tensor(list(labels.values()))


class Classifier(nn.Module):
    """The body is frozen, and may be in bfloat16. The adapters and the head are in float32."""

    def __init__(self, dtype=torch.float32):
        super().__init__()
        body = AutoModel.from_pretrained(NAME, add_pooling_layer=False).to(dtype)
        self.body = inject_adapter_in_model(LoraConfig(target_modules=["query", "value"]), body)
        for weight in self.body.parameters():
            if weight.requires_grad:
                weight.data = weight.data.float()
        self.head = nn.Linear(body.config.hidden_size, len(TOPICS))

    def forward(self, input_ids, attention_mask):
        tokens = self.body(input_ids, attention_mask).last_hidden_state.float()
        mask = attention_mask.unsqueeze(2)
        return self.head((tokens * mask).sum(1) / mask.sum(1))


def main():
    torch.manual_seed(0)
    (ids, mask), labels = labelled_texts()
    train, test = torch.randperm(len(labels))[:300].split(200)
    data = (ids[train], mask[train]), labels[train]
    posterior = fit_network(Classifier(), data, "categorical", max_seconds=40)
    print(posterior.report())

    x = ids[test], mask[test]
    module = posterior.thin(8).as_module()
    rows = {0: torch.export.Dim.AUTO}
    shapes = torch.export.ShapesCollection()
    shapes[x[0]] = shapes[x[1]] = rows
    torch.export.save(torch.export.export(module, x, dynamic_shapes=shapes), "topics.pt2")

    # A server needs only torch and the file.
    log_probabilities = torch.export.load("topics.pt2").module()(*x)
    accuracy = (log_probabilities.argmax(1) == labels[test]).float().mean()
    nll = nn.functional.nll_loss(log_probabilities, labels[test])
    print(f"test accuracy {accuracy:.3f}, NLL {nll:.3f}")


if __name__ == "__main__":
    main()
