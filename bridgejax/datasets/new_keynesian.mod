// A small New Keynesian model with habits, indexation and a smoothed policy rule.
// The variables are percent deviations; the observables are those of us_macro().

var gap        (long_name='Output gap')
    pi         (long_name='Inflation, quarterly')
    r          (long_name='Policy rate, quarterly')
    demand     (long_name='Demand')
    cost       (long_name='Cost pressure')
    gdp_growth (long_name='GDP growth per head, % a quarter')
    inflation  (long_name='Inflation, % a year')
    ffr        (long_name='Policy rate, % a year');

varexo e_demand (long_name='Demand shock')
       e_supply (long_name='Cost-push shock')
       e_policy (long_name='Policy shock');

parameters habit sigma kappa indexation smoothing phi_pi phi_gap rho_demand rho_cost
           growth target real_rate;

habit = 0.5;      sigma = 2;       kappa = 0.05;   indexation = 0.3;
smoothing = 0.8;  phi_pi = 1.7;    phi_gap = 0.2;
rho_demand = 0.8; rho_cost = 0.3;
growth = 0.45;    target = 3;      real_rate = 1.8;

model(linear);
    # beta = 1 / (1 + real_rate / 400);

    [name='Euler equation']
    gap = (gap(+1) + habit * gap(-1)) / (1 + habit)
        - (1 - habit) / (sigma * (1 + habit)) * (r - pi(+1)) + demand;

    [name='Phillips curve']
    pi - indexation * pi(-1) = beta * (pi(+1) - indexation * pi) + kappa * gap + cost;

    [name='Policy rule, on inflation over the past year']
    r = smoothing * r(-1) + e_policy
        + (1 - smoothing) * (phi_pi * (pi + pi(-1) + pi(-2) + pi(-3)) / 4 + phi_gap * gap);

    demand = rho_demand * demand(-1) + e_demand;
    cost = rho_cost * cost(-1) + e_supply;

    gdp_growth = growth + gap - gap(-1);
    inflation = target + 4 * pi;
    ffr = target + real_rate + 4 * r;
end;

steady_state_model;
    gdp_growth = growth;
    inflation = target;
    ffr = target + real_rate;
end;

shocks;
    var e_demand; stderr 0.1;
    var e_supply; stderr 0.25;
    var e_policy; stderr 0.15;
end;

estimated_params;
    habit,      beta_pdf,   0.5,  0.15;
    sigma,      gamma_pdf,  2,    0.5;
    kappa,      gamma_pdf,  0.05, 0.03;
    indexation, beta_pdf,   0.3,  0.15;
    smoothing,  beta_pdf,   0.75, 0.1;
    phi_pi,     gamma_pdf,  1.7,  0.25;
    phi_gap,    gamma_pdf,  0.2,  0.1;
    rho_demand, beta_pdf,   0.7,  0.15;
    rho_cost,   beta_pdf,   0.3,  0.15;
    growth,     normal_pdf, 0.45, 0.1;
    target,     gamma_pdf,  3,    0.75;
    real_rate,  gamma_pdf,  1.8,  0.5;
    stderr e_demand, inv_gamma_pdf, 0.15, 2;
    stderr e_supply, inv_gamma_pdf, 0.25, 2;
    stderr e_policy, inv_gamma_pdf, 0.15, 2;
end;

varobs gdp_growth inflation ffr;

steady;
check;
stoch_simul(order=1, irf=20) gap inflation ffr;
