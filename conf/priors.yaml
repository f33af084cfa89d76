# What the shipped priors, of format 3 and earlier, do not hold themselves, by the SHA-256 of their description.
# `plateaus` are what training finds in their initial states: the mean and the standard deviation of each.
# The parameters were drawn uniformly, so their least and greatest values are all their quantiles.
a054fc59687c8f740258c3bd1f92c1d49a01d6df4d4cd91e2c7f6a786d0421da:  # darcy
  checksum: aed2fdc2667872757999d6a21da7e9c0e2116fec42126b802276b7ca6031c6ac
126ce40f3241c0fef3e50e3a6dc6335d8c6ce601bff986d34cc24368ee3724d1:  # helmholtz
  checksum: c6ab674b92e450ee1fd47327218bd6bead8c1abcc3e337061f9f10f02f5f24fb
  training: {gaussian_inputs: true}
67a7404d2f987d4b3548001eecf9f2f04e41e368e9ed20f03b1e9b19b6296ace:  # kolmogorov
  checksum: 1048f364c6bf472c29ae420442e3395badd1831140422497b6bc8df82a7813c0
50d91734a30e16dcc3d263e118e00d3bde419fa71e5afbe56b5efc4a5a70e5b3:  # ns-bounded
  checksum: 748693258175dd4851d7ae14fad4803a6784d24a032a1c09a274e57dd7455d2c
  training:
    parameter_quantiles:
      cylinder: [[0.25, 0.35, 0.06], [0.5, 0.65, 0.12]]
7dffc91719cc1166484d1c0ab0e1299730b2bbe93e6064f6f59ac008f8360136:  # ns
  checksum: f7d30e9e0d9211521544055cd32171cd6525ffbf04c761c92aab8f429433afad
  training: {gaussian_inputs: true}
501688668009eaae088b61df188e143b6ebdceb0a3784d8633a7c4d948184c47:  # poisson
  checksum: 93381b64c66d78574354c733d88bed9975fb3a21727e05a30002ff97b95faf34
  training: {gaussian_inputs: true}
10dd6f8e9e7d05621ec154b145e5b1f82f101793c992fe1ae28f92c0e1691eed:  # rd2
  checksum: 3dc117ac201d7acbc6e14c8b5b29595bd4bbff6e8b5f8f93349dc69d9e5b3f5e
  training:
    plateaus:
      u0: [[0.5, 0.01], [1.0, 0.01]]
      v0: [[0.004, 0.0058], [0.25, 0.01]]
498cef223f82fd8ea1b4cf69f0251ded05e1bb6158b3dc90483bdd6f41731c49:  # rd3
  checksum: a538979ffa0e6d6a2a22d828629ea3eb688d58dc84236b0c89afc7637796015f
  training:
    plateaus:
      u0: [[0.6, 0.01], [0.9, 0.0099]]
      v0: [[0.2, 0.01], [0.7, 0.01]]
      z0: [[0.2, 0.01], [0.6998, 0.0101]]
    parameter_quantiles:
      competition: [[[0, 1.2, 0.3], [0.3, 0, 1.2], [1.2, 0.3, 0]], [[0, 2.0, 0.8], [0.8, 0, 2.0], [2.0, 0.8, 0]]]
