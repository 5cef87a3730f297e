"""Formats that hold recordings and that no reader here opens, each with the way round."""

_EXPORT = "export it as EDF"
_NEO = "load it with Neo and pass the array, with sfreq="
_ARRAY = "load its array and pass that, with sfreq="
_MNE = "open it with mne.io.read_raw_{} and pass the Raw"

# The suffixes, what the file is, and what to do.
_FORMATS = [
    (".trc", "a Micromed recording", f"{_EXPORT}, or {_NEO}"),
    (".e", "a NicoletOne recording", _EXPORT),
    (".erd", "a Natus (XLTEK) recording", _EXPORT),
    (".ezdata .arc", "a Cadwell recording", _EXPORT),
    (".ebm", "an Embla recording", _EXPORT),
    (".rda .slp", "a Compumedics recording", _EXPORT),
    (".besa .foc", "a BESA recording", _EXPORT),
    (".poly5", "a TMSi Poly5 recording", _EXPORT),
    (".acq", "a BIOPAC AcqKnowledge recording", _EXPORT),
    (".adicht", "a LabChart recording", _EXPORT),
    (".ov", "an OpenViBE stream", "convert it to EDF with openvibe-convert"),
    (".muse", "a Muse protocol file", "convert it to CSV with muse-player"),
    (".ncs", "a Neuralynx channel", _MNE.format("neuralynx")),
    (".ns1 .ns2 .ns4 .ns5 .ns6", "a Blackrock recording", _MNE.format("nsx")),
    (".smr .smrx", "a Spike2 recording", _NEO),
    (".plx .pl2", "a Plexon recording", _NEO),
    (".rhd .rhs", "an Intan recording", _NEO),
    (".abf", "an Axon recording", _NEO),
    (".continuous .oebin", "an Open Ephys recording", _NEO),
    (".tsq", "a TDT recording", _NEO),
    (".mef .medd", "a MEF 2 or MED recording", _EXPORT),
    (".h5 .hdf5 .hdf", "an HDF5 file, and only those of NWB are read", _ARRAY),
    (".zarr", "a Zarr store", f"save it as NWB in HDF5, or {_ARRAY}"),
    (".npz", "a NumPy archive", _ARRAY),
    (".feather", "a Feather table", "save it as Parquet"),
]
_BY_SUFFIX = {
    suffix: f"{what}; {advice}"
    for suffixes, what, advice in _FORMATS
    for suffix in suffixes.split()
}


def unreadable_format(suffix: str) -> str | None:
    """What a file with this suffix is and how to read it, to follow the words "it is"."""
    return _BY_SUFFIX.get(suffix.lower())
