"""Prints the windows a second at which PyTorch trains Grieger's network, with the given number of filters."""

import sys
import time

import torch
from torch import nn

filters, batch, steps = int(sys.argv[1]), 32, 10
layers = [nn.BatchNorm1d(1)]
for n in range(8):
    layers += [
        nn.Conv1d(filters if n else 1, filters, 5, 1 + n % 2),
        nn.ReLU(),
        nn.BatchNorm1d(filters),
        nn.Dropout(0.2 * (n % 2)),
    ]
head = [nn.Flatten(), nn.Dropout(0.2), nn.Linear(113 * filters, 80), nn.ReLU(), nn.Dropout(0.2), nn.Linear(80, 5)]
network = nn.Sequential(*layers, *head)
optimizer = torch.optim.Adam(network.parameters())
windows, labels = torch.randn(batch, 1, 1920), torch.randint(5, [batch])
for _ in range(2):
    began = time.perf_counter()
    for _ in range(steps):
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(windows), labels).backward()
        optimizer.step()
print(batch * steps / (time.perf_counter() - began))
