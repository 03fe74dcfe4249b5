# In place of site.yaml: a server that dials the coordinator, and that no other pod may call.
# It needs the secret thinwire-server-tls and the claim thinwire-data: see docs/sites/containers.md.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: thinwire-server
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: thinwire
      app.kubernetes.io/component: server
  policyTypes: [Ingress]  # with no rule, only the pod's own node gets in, for the probes
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: thinwire-server
spec:
  serviceName: thinwire-server
  replicas: 1  # the coordinator refuses a second site of the same name
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: thinwire
      app.kubernetes.io/component: server
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: server
          image: thinwire:latest  # your registry's copy
          imagePullPolicy: IfNotPresent
          args:
            - serve
            - --data=data=/data/shard.parquet  # NAME=FILE
            - --audit=/state/audit.jsonl
            - --output=/state
            - --dial=thinwire-coordinator.hub:7100  # its name is the one in its certificate
            - --tls=/tls
            - --metrics=0.0.0.0:9100
            - --log-format=json
          ports:
            - {name: metrics, containerPort: 9100}
          # It is ready while its data is loaded and the coordinator has let it in.
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 10
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            timeoutSeconds: 10
          resources:
            requests: {cpu: "1", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: data, mountPath: /data, readOnly: true}
            - {name: state, mountPath: /state}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: tls
          secret: {secretName: thinwire-server-tls, defaultMode: 288}  # 0440
        - name: data
          persistentVolumeClaim: {claimName: thinwire-data, readOnly: true}
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 5Gi}
