# The iamgate that gateways ask. It serves the base's policy, which selects by host.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: iamgate
resources:
  - ../../base
components:
  - ../in-mesh
