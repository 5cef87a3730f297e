"""The columns of a row in each format version. docs/corpus.md describes them."""

import pyarrow as pa

from ...tokens.rows import FORMAT_VERSION
from ..listing import COLUMNS

_SPAN = [("onset", pa.float64()), ("duration", pa.float64())]
_SAMPLES = [("channel", pa.int32()), ("start", pa.int64()), ("stop", pa.int64())]
# With ordinary lists, a batch of long recordings overflows the 32-bit offsets.
CODES = pa.large_list(pa.large_list(pa.large_list(pa.uint16())))

_FORMAT_1 = [
    *((name, pa.string()) for name in COLUMNS),
    ("start", pa.float64()),
    ("duration", pa.float64()),
    ("codes", CODES),
    ("ch_names", pa.list_(pa.string())),
    ("groups", pa.list_(pa.list_(pa.int32()))),
    ("electrodes", pa.list_(pa.list_(pa.int16()))),
    ("positions", pa.list_(pa.list_(pa.float64()))),
    ("event_labels", pa.list_(pa.string())),
    ("events", pa.list_(pa.struct([*_SPAN, ("label", pa.string()), ("channel", pa.string())]))),
    ("annotations", pa.list_(pa.struct([*_SPAN, ("description", pa.string())]))),
    ("missing", pa.list_(pa.struct(_SAMPLES))),
    ("sfreq", pa.float64()),
    ("num_samples", pa.int64()),
    ("frame_rate", pa.float64()),
    ("codebook_size", pa.int32()),
    ("fingerprint", pa.string()),
    ("format_version", pa.int16()),
]
_FORMAT_2 = [
    *_FORMAT_1,
    ("metadata", pa.string()),
    ("interpolated", pa.list_(pa.string())),
    ("codes_before", CODES),
    ("codes_after", CODES),
    ("first_frame", pa.int64()),
]

SCHEMAS = {1: pa.schema(_FORMAT_1), 2: pa.schema(_FORMAT_2)}
SCHEMA = SCHEMAS[FORMAT_VERSION]
