from .records import Frame as Frame
