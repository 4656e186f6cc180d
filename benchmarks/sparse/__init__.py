"""Large sparse problems with exact Hessians, beside the IPOPT that ships in CasADi."""
