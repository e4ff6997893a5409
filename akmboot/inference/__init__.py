"""Standard errors, intervals and tests (KSS, sections 5 and 6).

A corrected moment is y′Cy, with C = B − ½ (DM + MD), B = X S⁻ A S⁻ X′ and D diagonal with entries Bᵢᵢ / Mᵢᵢ. If Ω is
the errors' covariance, 4 (Cy)′Ω(Cy) − 2 tr(CΩCΩ) estimates its variance without bias.
"""
