"""The exceptions that idmalab raises for a cause the user can remedy."""


class IdmalabError(Exception):
    """Base of all of them. The message names the cause and the remedy."""


class SettingsError(IdmalabError, ValueError):
    """An air format, option, bench file or receiver setting is impossible."""


class DataError(IdmalabError):
    """A file is missing, damaged, foreign, too new, or cannot be written."""


class RadioError(IdmalabError):
    """A radio or its driver cannot go on."""
