import numpy as np
import pytest
from support import fit_local, make_log

from convprob_spark.events.columns.raw import Columns
from convprob_spark.model.saved.format import decode, encode


@pytest.mark.simulation
def test_the_two_fits_vary_together_as_their_covariances_say():
    logs = (make_log(1500, seed, days=12) for seed in range(80))
    models = [fit_local(log, Columns(), delay_model="exponential") for log in logs]
    found = np.cov([[model.coefficients[0], model.delay.theta[0]] for model in models], rowvar=False)
    stated = [(m.covariance[0, 0], m.cross_covariance[0, 0], m.delay_covariance[0][0, 0]) for m in models]
    np.testing.assert_allclose(np.mean(stated, axis=0), found[np.triu_indices(2)], rtol=0.3)


def test_they_are_saved_with_the_model():
    model = fit_local(make_log(), delay_model="weibull")
    opened = decode(encode(model), "model")
    assert opened.cross_covariance.shape == (7, 8)
    np.testing.assert_array_equal(opened.cross_covariance, model.cross_covariance)
    np.testing.assert_array_equal(opened.delay_covariance, model.delay_covariance)
