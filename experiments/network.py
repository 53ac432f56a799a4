"""A small PyTorch network of the cost per unit of exposure, as a scikit-learn regressor."""

from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.preprocessing import StandardScaler


class Network(RegressorMixin, BaseEstimator):
    """One hidden layer, fitted under the Tweedie loss of power 1.5."""

    def __init__(self, width: int = 16, decay: float = 0.01, steps: int = 120) -> None:
        self.width = width
        self.decay = decay
        self.steps = steps

    def fit(self, X: Any, y: np.ndarray, sample_weight: np.ndarray) -> Self:
        self.scaler_ = StandardScaler().fit(X)
        self.mean_ = float(np.average(y, weights=sample_weight))
        self.layers_ = torch.nn.Sequential(
            torch.nn.Linear(X.shape[1], self.width),
            torch.nn.Tanh(),
            torch.nn.Linear(self.width, 1),
        ).double()
        inputs = torch.tensor(self.scaler_.transform(X))
        cost = torch.tensor(y / self.mean_)
        share = torch.tensor(sample_weight / sample_weight.sum())
        optimiser = torch.optim.Adam(self.layers_.parameters(), 0.03, weight_decay=self.decay)
        for _ in range(self.steps):
            root = torch.exp(self.layers_(inputs)[:, 0] / 2)
            optimiser.zero_grad()
            (2 * share @ (cost / root + root)).backward()
            optimiser.step()
        return self

    def predict(self, X: Any) -> np.ndarray:
        with torch.no_grad():
            logs = self.layers_(torch.tensor(self.scaler_.transform(X)))
        return self.mean_ * np.exp(logs[:, 0].numpy())
