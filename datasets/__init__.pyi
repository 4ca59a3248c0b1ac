from .capture_file import Capture as Capture
from .capture_file import open_capture as open_capture
from .records import CaptureHeader as CaptureHeader
from .records import Frame as Frame
from .records import FrameFlag as FrameFlag
from .result_file import open_results as open_results
from .simulation import simulate_capture as simulate_capture
