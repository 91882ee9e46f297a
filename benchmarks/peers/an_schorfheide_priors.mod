// The same model, with priors for an estimate.

@#include "an_schorfheide.mod"

estimated_params;
tau, gamma_pdf, 2, 0.5;
kappa, gamma_pdf, 0.3, 0.2;
psi1, gamma_pdf, 1.5, 0.25;
psi2, gamma_pdf, 0.5, 0.25;
rho_r, beta_pdf, 0.5, 0.2;
rho_g, beta_pdf, 0.8, 0.1;
rho_z, beta_pdf, 0.66, 0.15;
rA, gamma_pdf, 0.5, 0.4;
piA, gamma_pdf, 7, 2;
gammaQ, normal_pdf, 0.4, 0.2;
stderr er, inv_gamma_pdf, 0.005, 0.003;
stderr eg, inv_gamma_pdf, 0.012, 0.007;
stderr ez, inv_gamma_pdf, 0.006, 0.003;
end;
