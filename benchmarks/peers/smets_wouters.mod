// The variant "sw2007" of bridgejax for Dynare. with_dynare.py writes the included files.
var y c i q kbar k u rk w l mc pie r yf cf if_ qf kbarf kf uf rkf wf lf rf a b g mu rm lp lw lpn lwn
    gdp_growth cons_growth inv_growth wage_growth hours inflation ffr;
varexo ea eb eg ei er ep ew;
@#include "parameters.inc"

model(linear);
#growth = 1 + gamma_bar/100;
#gross = growth^sigma_c*(1 + discount_rate/100);
#rental = gross - 0.975;
#share = rental/gross;
#ik = 1 - 0.975/growth;
#iy = ik*growth*alpha/rental;
#cy = 0.82 - iy;
#hab = h/growth;
#disc = growth/gross;
#c3 = (1 - hab)/(sigma_c*(1 + hab));
#c2 = (sigma_c - 1)*(1 - alpha)/(1.5*cy*sigma_c*(1 + hab));
#adj = varphi*growth^2;
#kp = (1 - xi_p*disc)*(1 - xi_p)/(xi_p*(10*(Phi - 1) + 1));
#kw = (1 - xi_w*disc)*(1 - xi_w)/(6*xi_w);

c = (hab*c(-1) + c(+1))/(1 + hab) + c2*(l - l(+1)) - c3*(r - pie(+1)) + b;
i = (i(-1) + disc*i(+1) + q/adj)/(1 + disc) + mu;
kbar = (1 - ik)*kbar(-1) + ik*(i + adj*mu);
q = share*rk(+1) + (1 - share)*q(+1) - (r - pie(+1)) + b/c3;
k = u + kbar(-1);
psi*u = (1 - psi)*rk;
k = w - rk + l;
y = Phi*(alpha*k + (1 - alpha)*l + a);
y = g + cy*c + iy*i + alpha*u;
mc = (1 - alpha)*w + alpha*rk - a;
pie = (kp*mc + iota_p*pie(-1) + disc*pie(+1))/(1 + iota_p*disc) + lp;
w = (kw*((c - hab*c(-1))/(1 - hab) + sigma_l*l - w) + w(-1) + iota_w*pie(-1) - pie
     + disc*(w(+1) + pie(+1) - iota_w*pie))/(1 + disc) + lw;
r = rho*r(-1) + (1 - rho)*(r_pi*pie + r_y*(y - yf)) + r_dy*(y - yf - y(-1) + yf(-1)) + rm;

cf = (hab*cf(-1) + cf(+1))/(1 + hab) + c2*(lf - lf(+1)) - c3*rf + b;
if_ = (if_(-1) + disc*if_(+1) + qf/adj)/(1 + disc) + mu;
kbarf = (1 - ik)*kbarf(-1) + ik*(if_ + adj*mu);
qf = share*rkf(+1) + (1 - share)*qf(+1) - rf + b/c3;
kf = uf + kbarf(-1);
psi*uf = (1 - psi)*rkf;
kf = wf - rkf + lf;
yf = Phi*(alpha*kf + (1 - alpha)*lf + a);
yf = g + cy*cf + iy*if_ + alpha*uf;
a = (1 - alpha)*wf + alpha*rkf;
wf = (cf - hab*cf(-1))/(1 - hab) + sigma_l*lf;

a = rho_a*a(-1) + sigma_a*ea;
b = rho_b*b(-1) + sigma_b*eb;
g = rho_g*g(-1) + sigma_g*eg + rho_ga*sigma_a*ea;
mu = rho_i*mu(-1) + sigma_i*ei;
rm = rho_r*rm(-1) + sigma_r*er;
lp = lpn(-1) + sigma_p*ep;
lw = lwn(-1) + sigma_w*ew;
lpn = rho_p*lp - mu_p*sigma_p*ep;
lwn = rho_w*lw - mu_w*sigma_w*ew;

gdp_growth = gamma_bar + y - y(-1);
cons_growth = gamma_bar + c - c(-1);
inv_growth = gamma_bar + i - i(-1);
wage_growth = gamma_bar + w - w(-1);
hours = l_bar + l;
inflation = pi_bar + pie;
ffr = 100*(gross*(1 + pi_bar/100) - 1) + r;
end;

steady_state_model;
gdp_growth = gamma_bar; cons_growth = gamma_bar; inv_growth = gamma_bar; wage_growth = gamma_bar;
hours = l_bar; inflation = pi_bar;
ffr = 100*((1 + gamma_bar/100)^sigma_c*(1 + discount_rate/100)*(1 + pi_bar/100) - 1);
end;

shocks;
var ea = 1; var eb = 1; var eg = 1; var ei = 1; var er = 1; var ep = 1; var ew = 1;
end;

@#include "estimated.inc"
varobs gdp_growth cons_growth inv_growth wage_growth hours inflation ffr;
estimation(datafile=observed, mode_compute=0, mh_replic=0, lik_init=1, nograph, plot_priors=0);

verbatim;
point = get_all_parameters(estim_params_, M_);
bounds = struct('lb', -inf(size(point)), 'ub', inf(size(point)));
options_.qz_criterium = 1 - 1e-6;
tic;
for turn = 1:100
    value = dsge_likelihood(point, dataset_, dataset_info, options_, M_, estim_params_, bayestopt_, bounds, oo_);
end
fprintf('RESULT %.10f %.8f\n', -value, toc/100);
end;
