"""SVM accuracy on Indian Pines before and after restoring: 10 % of the labels for training, five seeds.

The scene and its labels are by Baumgardner, Biehl and Landgrebe (2015).
"""

import numpy as np
from scenes import JUDGE
from sklearn.model_selection import GridSearchCV, KFold, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import hsiscale

CUBES = JUDGE.parent / "data" / "cubes"
GRID = {"svc__C": [10, 100, 1000], "svc__gamma": [0.001, 0.004, 0.016]}


def accuracy(spectra, labels, seed):
    train, test = train_test_split(np.arange(len(labels)), train_size=0.1, stratify=labels, random_state=seed)
    folds = KFold(3, shuffle=True, random_state=seed)
    classifier = GridSearchCV(make_pipeline(StandardScaler(), SVC()), GRID, cv=folds)
    return classifier.fit(spectra[train], labels[train]).score(spectra[test], labels[test])


if __name__ == "__main__":
    cube = hsiscale.open_cube(CUBES / "Indian_pines_corrected.npy")
    labels = np.load(CUBES / "Indian_pines_gt.npy")
    versions = {"before": cube, "after": hsiscale.restore(cube), "strength=3": hsiscale.restore(cube, strength=3)}
    for name, version in versions.items():
        spectra = version.transpose("y", "x", "band").to_numpy()[labels > 0]
        scores = [accuracy(spectra, labels[labels > 0], seed) for seed in range(5)]
        print(f"{name:12}{np.mean(scores):.3f} +- {np.std(scores):.3f}", flush=True)
