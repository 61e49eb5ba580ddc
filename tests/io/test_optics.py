from dataclasses import replace

import numpy as np
import pytest
import tifffile

from recon import psf
from recon.io import Image, read_image
from recon.io.optics import stated_optics

XML = """<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">
<Instrument><Objective ID="a" LensNA="0.3" Immersion="Air"/><Objective ID="b" LensNA="1.4" Immersion="Oil"/>
</Instrument><Image><ObjectiveSettings ID="b" {}/><Pixels>
<Channel EmissionWavelength="0"/><Channel EmissionWavelength="520" PinholeSize="0.05" PinholeSizeUnit="mm"/>
</Pixels></Image></OME>"""


def test_voxel_and_wavelengths_of_an_ome_file(tmp_path):
    channels = {"EmissionWavelength": [461, 0.52], "EmissionWavelengthUnit": ["nm", "µm"]}
    metadata = {"axes": "CZYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "PhysicalSizeZ": 300}
    metadata |= {"PhysicalSizeZUnit": "nm", "Channel": channels | {"ExcitationWavelength": [405, 488]}}
    tifffile.imwrite(tmp_path / "a.ome.tif", np.zeros((2, 5, 8, 8), np.uint16), metadata=metadata)
    image = read_image(tmp_path / "a.ome.tif")
    voxel = {"X": 0.1, "Y": 0.1, "Z": 0.3}
    assert stated_optics(image) == pytest.approx(voxel | {"wavelength": 461, "excitation": 405})
    assert stated_optics(image, 1) == pytest.approx(voxel | {"wavelength": 520, "excitation": 488})
    wanted = psf.widefield(na=1.2, index=1.33, wavelength=520, voxel=(0.3, 0.1, 0.1))
    np.testing.assert_allclose(psf.parse("widefield:na=1.2,index=1.33", 3, stated_optics(image, 1)), wanted, atol=1e-12)
    with pytest.raises(ValueError, match="no channel 2"):
        stated_optics(image, 2)


@pytest.mark.parametrize(
    ("settings", "index"), [("", 1.515), ('Medium="Water"', 1.333), ('RefractiveIndex="1.5"', 1.5)]
)
def test_objective_and_pinhole(settings, index):
    image = Image(np.zeros((2, 4, 4)), "CYX", native={"ome_xml": XML.format(settings)})
    assert stated_optics(image) == {"na": 1.4, "index": index}
    assert stated_optics(image, 1) == {"na": 1.4, "index": index, "wavelength": 520, "pinhole_size": 50}
    with pytest.raises(ValueError, match="pinhole as 50 µm"):
        psf.parse("confocal:excitation=488,dxy=0.1", 2, stated_optics(image, 1))


def test_only_a_size_in_the_specimen_counts():
    image = Image(np.zeros((4, 4)), "YX", pixel_size={"X": 100, "Y": 100})
    assert stated_optics(image) == stated_optics(replace(image, unit="inch")) == {}
    assert stated_optics(replace(image, unit="nm")) == pytest.approx({"X": 0.1, "Y": 0.1})
