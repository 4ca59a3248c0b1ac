"""Each module named `*_files` reads one type of file, which its `FILE_TYPE` describes."""
