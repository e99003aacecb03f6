// Tells the operator what went wrong, without the request line, which holds a token.
function report(r, problem) {
    // A configuration that has no such variable logs through nginx.
    if (r.variables.problem === undefined) ngx.log(ngx.WARN, problem);
    else r.variables.problem = problem;
}

export default { report };
