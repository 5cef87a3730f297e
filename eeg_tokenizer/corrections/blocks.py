"""One block of all channels, written and read. No block is predicted from another."""

import zlib
from collections.abc import Sequence

import numpy as np

from ..errors import TokenError
from . import coarse_layer
from .entropy import Kind, Reader, Writer
from .fitting import LARGEST_SHIFT, MOST_NEIGHBOURS, choose_neighbours, fit_predictor
from .grids import Grid
from .guide import read_guides, write_guides
from .prediction import Predictor, Quantizer, make_rows, run_predictor, term_places

_CHECKSUM_WIDTH = np.array([32])


def write_block(
    writer: Writer, source: np.ndarray, reconstruction: np.ndarray, grids: Sequence[Grid]
) -> np.ndarray:
    """Take (channels, samples) microvolts, and return what `read_block` will."""
    quantizers = [grid.quantizer for grid in grids]
    targets = np.array([grid.to_integers(row) for grid, row in zip(grids, source, strict=True)])
    stride = coarse_layer.choose_stride(targets, quantizers)
    writer.put(Kind.OTHER, [stride])
    guides = write_guides(writer, reconstruction[:, ::stride], grids)
    if stride == 1:
        samples = _write_layer(writer, targets, guides, quantizers)
    else:
        finer = coarse_layer.finer_quantizers(quantizers)
        coarse = _write_layer(writer, coarse_layer.decimate(targets, stride), guides, finer)
        smooth = coarse_layer.interpolate(coarse, stride, source.shape[1])
        details = coarse_layer.find_details(targets, smooth, quantizers)
        for row in details:
            writer.put(Kind.RESIDUALS, row)
        samples = coarse_layer.add_details(smooth, details, quantizers)
    channels = zip(grids, source, samples, strict=True)
    decoded = np.array([grid.write_remainder(writer, *rows) for grid, *rows in channels])
    writer.put_bits(np.array([_checksum(decoded)]), _CHECKSUM_WIDTH)
    return decoded


def read_block(reader: Reader, reconstruction: np.ndarray, grids: Sequence[Grid]) -> np.ndarray:
    quantizers = [grid.quantizer for grid in grids]
    (stride,) = reader.take(Kind.OTHER, 1).tolist()
    if stride not in (1, *coarse_layer.STRIDES):
        raise ValueError("a stride is out of range")
    guides = read_guides(reader, reconstruction[:, ::stride], grids)
    if stride == 1:
        samples = _read_layer(reader, guides, quantizers)
    else:
        coarse = _read_layer(reader, guides, coarse_layer.finer_quantizers(quantizers))
        smooth = coarse_layer.interpolate(coarse, stride, reconstruction.shape[1])
        details = np.array([reader.take(Kind.RESIDUALS, len(row)) for row in smooth])
        samples = coarse_layer.add_details(smooth, details, quantizers)
    channels = zip(grids, samples, strict=True)
    decoded = np.array([grid.read_remainder(reader, row) for grid, row in channels])
    if reader.take_bits(_CHECKSUM_WIDTH)[0] != _checksum(decoded):
        raise TokenError(
            "The corrections do not fit what the codes decode to here, so the error bound would "
            "not hold; decode the unedited codes in float32 on the kind of device that encoded "
            "them, or set the encoding's `corrections` to None to do without the bound."
        )
    return decoded


def _write_layer(
    writer: Writer, targets: np.ndarray, guides: np.ndarray, quantizers: Sequence[Quantizer]
) -> np.ndarray:
    rows, samples = make_rows(guides), np.empty_like(targets)
    for channel, neighbours in enumerate(choose_neighbours(targets)):
        predictor, samples[channel], residuals = fit_predictor(
            rows, channel, neighbours, targets[channel], quantizers[channel]
        )
        writer.put(Kind.OTHER, [predictor.first, predictor.shift, len(neighbours)])
        writer.put(Kind.OTHER, [channel - other for other in neighbours])
        used = predictor.coefficients != 0
        writer.put(Kind.USED, used)
        writer.put(Kind.COEFFICIENTS, predictor.coefficients[used])
        writer.put(Kind.RESIDUALS, residuals)
    return samples


def _read_layer(reader: Reader, guides: np.ndarray, quantizers: Sequence[Quantizer]) -> np.ndarray:
    rows, samples = make_rows(guides), np.empty_like(guides)
    for channel, quantizer in enumerate(quantizers):
        first, shift, count = reader.take(Kind.OTHER, 3).tolist()
        neighbours = (channel - reader.take(Kind.OTHER, count)).tolist()
        earlier = all(0 <= other < channel for other in neighbours)
        if not (earlier and count <= MOST_NEIGHBOURS and 0 <= shift <= LARGEST_SHIFT):
            raise ValueError("a predictor is out of range")
        coefficients = reader.take(Kind.USED, len(term_places(channel, neighbours, len(guides))))
        used = coefficients != 0
        coefficients[used] = reader.take(Kind.COEFFICIENTS, int(used.sum()))
        residuals = reader.take(Kind.RESIDUALS, guides.shape[1])
        predictor = Predictor(first, neighbours, coefficients, shift)
        samples[channel], _ = run_predictor(predictor, rows, channel, quantizer, residuals)
    return samples


def _checksum(decoded: np.ndarray) -> int:
    return zlib.crc32(decoded.astype("<f8", copy=False).data)
