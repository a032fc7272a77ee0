"""A Bayesian head on a pretrained ResNet-18, which classifies scikit-learn's digits.

It needs `pip install timm`, and downloads 47 MB of weights. The body is frozen, so it runs once for
each image.
"""

import timm
import torch
from sklearn.datasets import load_digits
from torch.nn.functional import interpolate
from torch.utils.data import DataLoader, Dataset, random_split

from torch_bdl import fit_network


class Digits(Dataset):
    """Each 8 × 8 image is enlarged as it is read."""

    def __init__(self):
        self.pixels, self.labels = map(torch.tensor, load_digits(return_X_y=True))

    def __len__(self):
        return len(self.labels)

    def __getitem__(self, row):
        image = (self.pixels[row].float().view(1, 1, 8, 8) - 5) / 6
        return interpolate(image, 64, mode="bilinear")[0].expand(3, -1, -1), self.labels[row]


def resnet():
    module = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=10)
    module.requires_grad_(False).fc.requires_grad_(True)
    return module


def main():
    torch.manual_seed(0)
    train, test = random_split(Digits(), [0.75, 0.25])
    posterior = fit_network(resnet(), DataLoader(train, batch_size=64), "categorical")
    print(posterior.report())

    predictive, labels = posterior.predict(test), torch.stack([label for _, label in test])
    accuracy = (predictive.mode == labels).float().mean()
    print(f"test accuracy {accuracy:.3f}, NLL {-predictive.log_prob(labels).mean():.3f}")


if __name__ == "__main__":
    main()
