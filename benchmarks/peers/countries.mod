// Countries that share risk, with costs of adjusting capital. It has 4 N + 2 variables.
var lam world;
parameters beta alpha delta gam phi rho scale;
beta = 0.99; alpha = 0.36; delta = 0.025; gam = 2; phi = 0.5; rho = 0.95;
@#for j in 1:N
var c@{j} k@{j} y@{j} a@{j};
varexo e@{j};
@#endfor

model;
@#for j in 1:N
c@{j}^(-gam) = lam;
y@{j} = scale*exp(a@{j})*k@{j}(-1)^alpha;
lam*(1 + phi*(k@{j}/k@{j}(-1) - 1)) = beta*lam(+1)*(1 - delta + alpha*y@{j}(+1)/k@{j}
    + phi/2*((k@{j}(+1)/k@{j})^2 - 1));
a@{j} = rho*a@{j}(-1) + e@{j};
@#endfor
world = 0
@#for j in 1:N
    + y@{j}
@#endfor
;
world = 0
@#for j in 1:N
    + c@{j} + k@{j} - (1 - delta)*k@{j}(-1) + phi/2*(k@{j} - k@{j}(-1))^2/k@{j}(-1)
@#endfor
;
end;

steady_state_model;
scale = (1/beta - 1 + delta)/alpha;
lam = (scale - delta)^(-gam);
world = @{N}*scale;
@#for j in 1:N
c@{j} = scale - delta; k@{j} = 1; y@{j} = scale; a@{j} = 0;
@#endfor
end;

shocks;
@#for j in 1:N
var e@{j}; stderr 0.02;
@#endfor
end;
