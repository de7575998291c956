<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform"
    xmlns:soap="http://schemas.xmlsoap.org/soap/envelope/">
  <xsl:template match="/">
    <operation name="{local-name(soap:Envelope/soap:Body/*[1])}" namespace="{namespace-uri(*/soap:Body/*)}"
        header="{name(//soap:Header/*)}" flag="{name(//soap:Header/*/@*)}"/>
  </xsl:template>
</xsl:stylesheet>
