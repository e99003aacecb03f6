// Logs a problem for the operator. The request line is left out, because it holds a token.
function report(r, problem) {
    // If nginx.conf does not define $problem, use nginx's error log.
    if (r.variables.problem === undefined) ngx.log(ngx.WARN, problem);
    else r.variables.problem = problem;
}

export default { report };
