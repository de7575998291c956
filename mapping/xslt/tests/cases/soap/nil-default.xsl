<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform"
    xmlns:p="urn:places" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" exclude-result-prefixes="p xsi">
  <xsl:template match="/">
    <xsl:variable name="limit" select="//p:limit[not(@xsi:nil = 'true')]"/>
    <limit>
      <xsl:attribute name="value">
        <xsl:value-of select="$limit"/>
        <xsl:if test="not($limit)">100</xsl:if>
      </xsl:attribute>
    </limit>
  </xsl:template>
</xsl:stylesheet>
