"""PCL, QML and NRML estimators, their joint covariance, and the hybrid combination."""
