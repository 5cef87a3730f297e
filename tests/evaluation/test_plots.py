import io

import numpy as np

from eeg_tokenizer.evaluation.plots import Traces, plot_traces
from tests.evaluation.helpers import noise


def test_labels_are_drawn_as_text_and_not_as_formulas():
    labels = [r"$\nonsense{$", "C3"]
    figure = plot_traces(Traces(noise(2, 100), noise(2, 100), 100, labels, title=labels[0]))
    figure.savefig(io.BytesIO())
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == labels


def test_the_scale_bar_is_as_long_as_it_says():
    (axes,) = plot_traces(Traces(40 * noise(1, 100), np.zeros((1, 100)), 100, ["C3"])).axes
    assert axes.texts[0].get_text() == f"{np.ptp(axes.lines[-1].get_ydata()):g} µV"
