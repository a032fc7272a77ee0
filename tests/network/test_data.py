"""Data in the forms that users have give the potential that tensors give."""

from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.utils import data as loading
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

from tests.running import finish, network_target
from torch_bdl import BayesianNetwork, BirthDeathLangevin
from torch_bdl.network import loaders, predict

X, Y = torch.linspace(-2, 2, 120).sin().view(40, 3), torch.linspace(-1, 1, 40)


class Rows(Dataset):
    def __init__(self, form=lambda x, y: (x, y)):
        self.form, self.read = form, 0

    def __len__(self):
        return len(X)

    def __getitem__(self, row):
        self.read += 1
        return self.form(X[row], Y[row])


class Stream(IterableDataset):
    def __iter__(self):
        return zip(X, Y, strict=True)


class Named(nn.Linear):
    def forward(self, first, rest):
        return SimpleNamespace(logits=super().forward(torch.cat([first, rest], 1)))


class Packed(nn.Linear):
    def forward(self, batch):
        return super().forward(torch.cat([batch["first"], batch["rest"]], 1))


def named(x, y):
    return {"rest": x[1:], "first": x[:1], "labels": y}


FORMS = {
    "arrays": (nn.Linear, lambda: (X.double().numpy(), Y.numpy())),
    "tuple": (Named, lambda: ((X[:, :1], X[:, 1:]), Y)),
    "dict": (Named, lambda: ({"rest": X[:, 1:], "first": X[:, :1]}, Y)),
    "dataset": (nn.Linear, lambda: (Rows(),)),
    "tensor dataset": (nn.Linear, lambda: (DataLoader(TensorDataset(X, Y), 16, shuffle=True),)),
    "loader": (nn.Linear, lambda: (DataLoader(Rows(), 16, shuffle=True, drop_last=True),)),
    "stream": (nn.Linear, lambda: (DataLoader(Stream(), 16),)),
    "triples": (Named, lambda: (DataLoader(Rows(lambda x, y: (x[:1], x[1:], y)), 16),)),
    "keywords": (Named, lambda: (DataLoader(Rows(named), 16),)),
    "one dict": (Packed, lambda: (DataLoader(Rows(named), 16),)),
    "one key": (nn.Linear, lambda: (DataLoader(Rows(lambda x, y: {"image": x, "y": y}), 16),)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_potential_and_the_predictions_of_tensors(form, generator):
    build, data = FORMS[form]
    plain, model = BayesianNetwork(nn.Linear(3, 1)), BayesianNetwork(build(3, 1))
    expected, target = network_target(plain, X, Y), network_target(model, *data())
    positions = expected.draw_start(3, generator)
    torch.testing.assert_close(target(positions), expected(positions), rtol=1e-4, atol=1e-3)
    samples = expected.constrain(positions)
    torch.testing.assert_close(
        model.predict(samples, data()[0]).mean, plain.predict(samples, X).mean
    )


def test_a_pass_of_minibatches_adds_up_to_the_whole(generator):
    target = network_target(BayesianNetwork(nn.Linear(3, 1)), DataLoader(Rows(), 8))
    positions, estimate = target.draw_start(2, generator), target.estimates(5, generator)
    mean = sum(estimate(positions)[1] for _ in range(5)) / 5
    torch.testing.assert_close(mean, target(positions)[1], rtol=1e-4, atol=1e-3)


def test_a_loaders_sampler_chooses_the_rows(generator):
    model, loader = (
        BayesianNetwork(nn.Linear(3, 1)),
        DataLoader(Rows(), 4, sampler=loading.SubsetRandomSampler(range(10))),
    )
    target, expected = network_target(model, loader), network_target(model, X[:10], Y[:10])
    positions = expected.draw_start(2, generator)
    torch.testing.assert_close(target(positions), expected(positions), rtol=1e-4, atol=1e-3)


def test_a_loader_is_read_a_batch_at_a_time_and_never_kept():
    rows, sizes = Rows(), []

    def collate(items):
        sizes.append(len(items))
        return loading.default_collate(items)

    kernel = BirthDeathLangevin(BayesianNetwork(nn.Linear(3, 1)), dynamics="sghmc")
    finish(kernel, 8, 2, [DataLoader(rows, 8, collate_fn=collate)])
    assert max(sizes) < len(X)
    assert rows.read > 3 * 100 * 8


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((Rows(lambda x, y: x),), "no targets"),
        ((Rows(lambda x, y: {"x": x, "answer": y}),), "Name the targets"),
        ((Rows(lambda x, y: {"x": x, "name": "a", "y": y}),), "Encode it"),
        ((Rows(lambda x, y: {"x": x, "id": 1, "y": y}),), "arguments of its forward"),
        ((Rows(), Y), "its own targets"),
        (({"a": X, "b": X[:3]}, Y), "first axis"),
        ((DataLoader(Rows(), sampler=loading.WeightedRandomSampler(Y.abs(), 9)),), "other data"),
    ],
)
def test_data_that_cannot_be_used_are_refused_with_a_remedy(data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        network_target(BayesianNetwork(nn.Linear(3, 1)), *data)


class Balancing(loading.Sampler):
    def __iter__(self):
        return iter(torch.multinomial(Y.abs(), len(Y), replacement=True).tolist())


@pytest.mark.parametrize("sampler", [loading.WeightedRandomSampler(Y.abs(), 40), Balancing()])
@pytest.mark.parametrize("keyword", ["batch_sampler", "sampler"])
def test_uneven_sampling_is_refused_inside_a_batch_sampler(sampler, keyword):
    options = {keyword: loading.BatchSampler(sampler, 8, False)}
    loader = DataLoader(Rows(), **options, **({"batch_size": None} if keyword == "sampler" else {}))
    with pytest.raises(ValueError, match="other data"):
        network_target(BayesianNetwork(nn.Linear(3, 1)), loader)


def test_a_stream_that_every_worker_repeats_is_refused():
    with pytest.raises(ValueError, match="get_worker_info"):
        network_target(BayesianNetwork(nn.Linear(3, 1)), DataLoader(Stream(), 8, num_workers=2))


def test_a_streams_short_last_batch_weighs_no_more_than_its_rows(generator):
    target = network_target(BayesianNetwork(nn.Linear(3, 1)), DataLoader(Stream(), 13))
    positions, estimate = target.draw_start(2, generator), target.estimates(4, generator)
    mean = sum(estimate(positions)[1] for _ in range(4)) / 4
    torch.testing.assert_close(mean, target(positions)[1], rtol=1e-4, atol=1e-3)


def test_a_shuffling_stream_is_predicted_in_one_order(monkeypatch, generator):
    class Shuffling(IterableDataset):
        def __iter__(self):
            return iter(X[torch.randperm(len(X))])

    model = BayesianNetwork(nn.Linear(3, 1))
    target = network_target(model, X, Y)
    samples = target.constrain(target.draw_start(4, generator))
    monkeypatch.setattr(predict, "PASS_ELEMENTS", len(X))  # one pass for each draw
    means = (model.predict(samples, x).mean.sort().values for x in (Shuffling(), X))
    torch.testing.assert_close(*means)
    monkeypatch.setattr(loaders, "STORED_ELEMENTS", 10)
    with pytest.raises(ValueError, match="Turn off shuffling"):
        model.predict(samples, DataLoader(Shuffling(), 8))


def test_an_optional_argument_is_told_from_the_targets(generator):
    class Masked(nn.Linear):
        def forward(self, x, mask=1):
            return super().forward(x * mask)

    model, mask = BayesianNetwork(Masked(3, 1)), (X > 0).float()
    target = network_target(model, X, Y)
    samples = target.constrain(target.draw_start(2, generator))
    found = model.predict(samples, TensorDataset(X, mask))
    torch.testing.assert_close(found.mean, model.predict(samples, X * mask).mean)
    with pytest.warns(UserWarning, match="taken for the targets"):
        found = model.predict(samples, TensorDataset(X, Y))
    torch.testing.assert_close(found.mean, model.predict(samples, X).mean)
