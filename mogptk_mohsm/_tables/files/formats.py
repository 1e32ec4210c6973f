"""Recognise the format of a file that is no text table, and say what to do with one not read."""

import re
from pathlib import PurePath

from ..parsing.values import TO_ASCII

# A file of text has fewer control characters than this share.
_MAX_CONTROL_SHARE = 0.01
# A format is recognised from this many bytes at the start of the file.
_HEAD_BYTES = 4096

# Each pattern matches the start of a file. None matches a table whose header has the same letters.
_SIGNATURES = {
    "WAV": rb"(?:RIFF|RIFX|RF64)....WAVE",
    "EDF": rb"0 {7}.{160}(?:[ \d]\d\D[ \d]\d\D..){2}\d[\d ]{7}",
    "BDF": rb"\xffBIOSEMI",
    "miniSEED": rb"[\d \0]{6}[DRQM][ \0].{14}(?:[\0\x01].|.[\0\x01])[\0-\x17]",
    "SEED": rb"\d{6}V[ *] ?0(?:05|08|1[01])[ \d]{4}",
    "NetCDF": rb"CDF[\x01\x02\x05]",
    "HDF5": rb"\x89HDF\r\n\x1a\n",
    "HDF4": rb"\x0e\x03\x13\x01",
    "MATLAB": rb"MATLAB \d\.\d MAT-file",
    "FIF": rb"\0\0\0\x64\0\0\0\x1f",
    "NumPy": rb"\x93NUMPY",
    "FLAC": rb"fLaC[\0\x80]",
    "Ogg": rb"OggS\0",
    "MP3": rb"ID3[\x02-\x04]\0",
    "AIFF": rb"FORM....AIF[FC]",
    "MP4": rb"\0\0..ftyp",
    "GDF": rb"GDF [12]\.\d\d",
    "BrainVision": rb"(?:\xef\xbb\xbf)?Brain ?Vision Data Exchange",
    "miniSEED 3": rb"MS\x03",
    "TDMS": rb"TDSm.\0",
    "FITS": rb"SIMPLE  = {20}T",
    "GRIB": rb"GRIB...[\x01\x02]",
    "Feather": rb"ARROW1\0\0",
    "SQLite": rb"SQLite format 3\0",
    "pickle": rb"\x80(?:[\x04\x05]\x95|[\x02\x03][c\]}(])",
    "PDF": rb"%PDF-\d",
    "PNG": rb"\x89PNG\r\n",
    "JPEG": rb"\xff\xd8\xff",
    "GIF": rb"GIF8[79]a",
    "TIFF": rb"II\*\0|MM\0\*",
    "WebP": rb"RIFF....WEBP",
    "7z": rb"7z\xbc\xaf",
    "RAR": rb"Rar!\x1a",
    "Zstandard": rb"\x28\xb5\x2f\xfd",
    "tar": rb".{257}ustar(?:\0|  \0)",
    # SAC has no signature. Its header has the version 6 or 7, and later a truth value of 0 or 1.
    "SAC": rb".{304}(?:[\x06\x07]\0\0\0|\0\0\0[\x06\x07])"
    rb".{112}(?:[\0\x01]\0\0\0|\0\0\0[\0\x01])",
    # Its text form has 14 rows of five floats and 8 of five whole numbers, with -12345 for "unset".
    "alphanumeric SAC": rb"(?=.*-12345)(?:(?: *-?\d++\.[\de+E]*+(?:(?<=[eE])-\d++)?){5} *\r?\n){14}"
    rb"(?:(?: *-?\d++){5} *\r?\n){8}",
}
# The ending decides only for binary content that has none of those signatures.
_ENDINGS = {
    ".wav": "WAV",
    ".edf": "EDF",
    ".bdf": "BDF",
    ".mseed": "miniSEED",
    ".miniseed": "miniSEED",
    ".seed": "SEED",
    ".sac": "SAC",
    ".nc": "NetCDF",
    ".nc4": "NetCDF",
    ".h5": "HDF5",
    ".hdf5": "HDF5",
    ".mat": "MATLAB",
    ".mp3": "MP3",
    ".bmp": "BMP",
    ".eeg": "BrainVision",
    ".fdt": "EEGLAB",
    ".set": "EEGLAB",
    ".segy": "SEG-Y",
    ".sgy": "SEG-Y",
}
# NetCDF-4 is HDF5 with one of these attributes.
_NETCDF_ATTRIBUTES = (b"_NCProperties", b"_Netcdf4Dimid", b"a netCDF dimension")

_AS_ARRAY = "and pass the array of (times, channels) with sampling_rate="
_REMEDIES = {
    ("HDF5",): f"Read it with h5py, {_AS_ARRAY}",
    ("HDF4",): f"Read it with pyhdf, {_AS_ARRAY}",
    ("MATLAB",): f"Read it with scipy.io.loadmat, or h5py from version 7.3, {_AS_ARRAY}",
    ("NumPy",): f"Read it with numpy.load, {_AS_ARRAY}",
    ("FLAC", "Ogg", "MP3", "AIFF"): f"Convert it to WAV, or read it with soundfile, {_AS_ARRAY}",
    ("MP4",): "Convert its sound to WAV",
    ("FIF",): "Read it with mne.io.read_raw or mne.read_epochs, and pass the result",
    ("GDF", "BrainVision", "EEGLAB"): "Read it with mne.io.read_raw, and pass the Raw",
    ("SEG-Y",): "Read it with obspy.read, give each trace an id, and pass the Stream",
    ("miniSEED 3",): "Convert it to miniSEED 2",
    ("TDMS",): "Read it with npTDMS, and pass a DataFrame",
    ("FITS",): "Read it with astropy.table.Table.read, and pass its to_pandas()",
    ("GRIB",): "Open it with xarray and cfgrib, and pass the Dataset",
    ("Feather",): "Read it with pandas.read_feather, and pass the DataFrame",
    ("SQLite",): "Query it with pandas.read_sql, and pass the DataFrame",
    ("pickle",): "If you trust it, read it with pandas.read_pickle, and pass the result",
    ("PDF", "PNG", "JPEG", "GIF", "TIFF", "WebP", "BMP"): "Export the numbers behind it as CSV",
    ("7z", "RAR", "Zstandard", "tar"): "Unpack it, and pass the file inside",
}


def _is_binary(sample: bytes) -> bool:
    """Return whether the bytes are text in no encoding, as their control characters show."""
    if sample.startswith((b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff")):
        encodings = ["utf-16", "utf-32"]
    else:
        encodings = ["latin-1"]
        # Without a byte order mark, UTF-16 shows in the zero bytes of ASCII characters.
        if sample.count(0) > len(sample) // 4:
            encodings += ["utf-16-le", "utf-16-be"]
    for encoding in encodings:
        text = sample.decode(encoding, errors="replace").rstrip("\0\x1a\ufffd")
        control_count = len(re.findall("[\0-\x08\x0e-\x1f\ufffd]", text))
        if control_count <= _MAX_CONTROL_SHARE * len(text):
            return False
    return True


def identify(raw: bytes, name: str, encoding: str | None) -> str | None:
    """Return the name of a file's format, "unknown" for other binary content, or None for text.

    `name` is the file's name, and `encoding` is the one that the user gave, if any.
    """
    head = raw[:_HEAD_BYTES]
    endings = PurePath(name.lower()).suffixes[::-1]
    by_ending = next((_ENDINGS[ending] for ending in endings if ending in _ENDINGS), None)
    for file_format, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            if file_format == "HDF5" and (
                by_ending == "NetCDF" or any(attribute in raw for attribute in _NETCDF_ATTRIBUTES)
            ):
                return "NetCDF"
            return file_format
    # A binary file may begin with a long header of text, so a later part is looked at too.
    middle = max(len(raw) // 8 * 4, _HEAD_BYTES)  # Four bytes are a whole character in UTF-32.
    if encoding is None and _is_binary(head + raw[middle : middle + _HEAD_BYTES]):
        return by_ending or "unknown"
    return None


def seismic_text(text: str) -> tuple[bytes, str] | None:
    """Return SLIST or TSPAIR text from its first trace on, and its format, or None for other text.

    An editor may have changed such a file's encoding, or added lines above the first trace.
    """
    head = text[:_HEAD_BYTES].translate(TO_ASCII)
    title = re.search(r"TIMESERIES [^\n]*,\s*(SLIST|TSPAIR),", head)
    if title is None:
        return None
    return text[title.start() :].translate(TO_ASCII).encode("ascii", "replace"), title[1]


def refusal(file_format: str) -> ValueError:
    """Return the error for a format that is not read, which names the format and the remedy."""
    for formats, remedy in _REMEDIES.items():
        if file_format in formats:
            return ValueError(f"the file's format is {file_format}, which is not read. {remedy}")
    return ValueError(
        "the file is binary, and neither a text table nor xlsx, Parquet, WAV, EDF, BDF, miniSEED, "
        f"SAC or NetCDF. Export it as CSV, or read it with its own library {_AS_ARRAY}"
    )
