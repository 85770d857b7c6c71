from srs_lightning.decoding.settings import SoftSettings as SoftSettings
