apiVersion: apps/v1
kind: Deployment
metadata:
  name: iamgate
  labels:
    app.kubernetes.io/name: iamgate
spec:
  # No `replicas`: each apply would undo the autoscaler's choice.
  selector:
    matchLabels:
      app.kubernetes.io/name: iamgate
  strategy:
    rollingUpdate:
      maxSurge: 1
      maxUnavailable: 0
  # Lets proxies learn of a new pod before an old one stops.
  minReadySeconds: 5
  template:
    metadata:
      labels:
        app.kubernetes.io/name: iamgate
    spec:
      serviceAccountName: iamgate
      # Links to a Service named iamgate would set IAMGATE_* variables, the prefix of our flags.
      enableServiceLinks: false
      # Longer than --shutdown-delay plus the 10 s drain.
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: iamgate
      containers:
        - name: iamgate
          image: iamgate
          args:
            - serve
            - --policy=/etc/iamgate
            - --listen=0.0.0.0:9191
            - --admin=0.0.0.0:9192
            - --shutdown-delay=5
            - --log-format=json
            # Without a CPU limit the default is a thread for each core of the node.
            - --threads=2
          ports:
            - name: grpc
              containerPort: 9191
            - name: http-admin
              containerPort: 9192
          startupProbe:
            httpGet:
              path: /healthz
              port: http-admin
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet:
              path: /healthz
              port: http-admin
            periodSeconds: 10
            timeoutSeconds: 3
          readinessProbe:
            httpGet:
              path: /readyz
              port: http-admin
            periodSeconds: 2
            failureThreshold: 2
          resources:
            requests:
              cpu: 250m
              memory: 128Mi
            # No CPU limit: throttling would delay every request that waits on a check.
            limits:
              memory: 256Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            # The whole directory: a subPath mount never sees an edit.
            - name: policy
              mountPath: /etc/iamgate
              readOnly: true
      volumes:
        - name: policy
          configMap:
            name: iamgate-policy
