"""Zevallos and Hotta: when does the direction of largest curvature follow the residuals?"""

import warnings

import pminfluence as pmi

data = pmi.load_dataset("salinity")
data.loc[1, "salinity"] += 9
# The tie is what this example is about, so it is printed and not warned of.
warnings.filterwarnings("ignore", "The largest eigenvalue is tied")

for family in [
    "joint_normal",
    "joint_logistic",
    "joint_power_exponential(eta=2)",
    "joint_student_t(nu=3)",
]:
    fit = pmi.fit("salinity ~ lag + trend + discharge", data, family)
    result = pmi.local_influence(fit, "response")
    # The paper moves the response by one unit, and its F is half the curvature.
    eigenvalues = result.eigenvalues / (2 * data["salinity"].var())
    top = (
        f"case {result.direction.to_series().idxmax()}"
        if result.direction_is_unique
        else "nothing: a tie"
    )
    print(f"{family}: eigenvalues {eigenvalues.round(3)}")
    print(
        f"  direction points at {top}; the residuals at case "
        f"{result.residual_direction.to_series().idxmax()}"
    )

print(
    "\nConclusion: with ν below n the Student-t's top eigenvalue is tied, and its direction can't"
)
print("see the response that was raised. residual_direction does.")
